"""A small clean file of each format, and what reading one comes to."""

import jax
import numpy as np

import jaxmc
from jaxmc.formats.uai import read_evidence

CLEAN = {
    "uai": "MARKOV\n2\n2 3\n2\n1 0\n2 1 0\n\n2\n1.5 1e1\n\n6\n1 2\n0 0.25\n5 6\n",
    "evid": "2\n0 1\n1 2\n",
    "bif": """network lawn {
}
variable Météo {
  type discrete [ 2 ] { été, "gelée" };
}
variable Müller {
  type discrete [ 2 ] { yes, no };
  property colour = red;
}
probability ( Météo ) {
  table 0.2, 0.8;
}
probability ( Müller | Météo ) {
  (été) 0.4, 0.6;
  default 0.1, 0.9;
}
""",
    "mln": """person = {Zoë, Émile-Léon, "Müller"}
day = {1,...,3}
Fumé(person)
*Knows(person, person)
Best(person, day!)
1.5 Knows(x, y) ^ Fumé(x) => Fumé(y)
log(0.9 / 0.1) Fumé(Zoë) v Best("Müller", +d)
-2e-1 *Fumé(x) <=> !(x = Zoë)
EXIST x Fumé(x).
""",
    "db": 'Fumé(Zoë)\n!Fumé("Müller")\nKnows(Zoë, Émile-Léon)\n?Fumé(José)\nBest(José, 2)\n',
}
COMMENT_MARKS = {
    "uai": ["c", "C", "#", "%", "//"],
    "evid": ["c", "#"],
    **{kind: ["//", "#"] for kind in ("bif", "mln", "db")},
}
_OBSERVABLE = jaxmc.factor_graph([2, 3, 2], [])


def read(path):
    """Evidence is read into the clean model of its format."""
    if path.suffix.lower() == ".evid":
        return _OBSERVABLE.with_evidence(read_evidence(path, _OBSERVABLE))
    if path.suffix.lower() == ".db":
        return jaxmc.markov_logic(CLEAN["mln"], evidence=path)
    return jaxmc.load(path)


def meaning(model):
    """Names, scopes, tables and evidence, without the places in the file."""
    names = getattr(model, "names", None) or getattr(model.structure, "vocabulary", None)
    arrays = jax.tree.leaves([model.factor_blocks(), model.observed, model.observed_states])
    return names, [np.asarray(each).tolist() for each in arrays]
