import jaxmc


def solve(model):
    """ln Z, and a function from an atom to its probability."""
    answer = jaxmc.exact.eliminate(model)
    return answer.log_z, lambda atom: answer.marginals[model.structure.vocabulary.find(atom)]
