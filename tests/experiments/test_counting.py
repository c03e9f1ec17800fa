import numpy as np
import pytest

import jaxmc
from experiments.symmetry import counting, models

FACTS = "Smokes(1)\n!Smokes(2)\nFriends(1, 2)\nFriends(1, 3)\nFriends(2, 2)\nFriends(2, 4)"


@pytest.mark.parametrize("evidence", [None, FACTS, FACTS + "\nFriends(2, 1)"])
@pytest.mark.parametrize(
    ("text", "count"),
    [(models.SMOKERS, counting.smokers_marginals), (models.ASTHMA, counting.asthma_marginals)],
    ids=["smokers", "asthma"],
)
def test_counting_agrees_with_elimination(text, count, evidence):
    model = jaxmc.markov_logic("person = {1, ..., 5}\n" + text, evidence=evidence)
    np.testing.assert_allclose(
        count(model), jaxmc.exact.eliminate(model).marginals[:, 1], atol=1e-9
    )
