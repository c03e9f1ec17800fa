SMOKERS = """
Smokes(person)
Cancer(person)
Friends(person, person)
1.4 !Smokes(x)
2.3 !Cancer(x)
4.6 !Friends(x,y)
1.5 Smokes(x) => Cancer(x)
1.1 Friends(x,y) ^ Smokes(x) => Smokes(y)
"""
TRANSITIVE = SMOKERS + "1.0 Friends(x,y) ^ Friends(y,z) => Friends(x,z)\n"
ASTHMA = """
Asthma(person)
Smokes(person)
Cancer(person)
Friends(person, person)
Asthma(x) => !Smokes(x).
Asthma(x) ^ Friends(x,y) => !Smokes(y).
Smokes(x) => Cancer(x).
"""


def among(people, program):
    return f"{program}\nperson = {{1,...,{people}}}\n"
