from experiments.symmetry import models

SMOKERS, ASTHMA = models.SMOKERS, models.ASTHMA
TRANSITIVE = SMOKERS + models.TRANSITIVITY


def among(people, program):
    return f"{program}\nperson = {{1,...,{people}}}\n"
