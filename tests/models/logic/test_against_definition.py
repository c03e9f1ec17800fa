"""The vectorised grounder against a naive evaluator, on random programs and evidence."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.models.logic.clauses import FALSE, HARD, TRUE, Indicators, holds
from tests.models.logic import naive

PEOPLE, COLOURS = ["A", "B"], ["1", "2", "3"]
DOMAINS = {"x": PEOPLE, "y": PEOPLE, "z": PEOPLE, "c": COLOURS}
HEADER = "p = {A, B}\nq = {1,...,3}\nS(p)\nF(p,p)\nO(p,q!)\nR()\n"
PLAIN = ["R()", "S(A)", "S(B)", "F(A,A)", "F(A,B)", "F(B,A)", "F(B,B)"]
COLOURED = [[f"O({person},{colour})" for colour in COLOURS] for person in PEOPLE]
ATOMS = [*PLAIN, *itertools.chain(*COLOURED)]
WORLDS = [
    {*itertools.compress(PLAIN, truths), *colours}
    for truths in itertools.product([0, 1], repeat=len(PLAIN))
    for colours in itertools.product(*COLOURED)
]

person, colour = st.sampled_from("xxyyzAB"), st.sampled_from("cc13")
atoms = st.one_of(
    st.tuples(st.just("S"), person),
    st.tuples(st.just("F"), person, person),
    st.tuples(st.just("O"), person, colour),
    st.just(("R",)),
    # The atom gives the variables their type.
    st.builds(lambda o, a, b: (o, ("=", a, b), ("F", b, a)), st.sampled_from("^v"), person, person),
)


def compounds(parts):
    def quantify(quantifier, pick, body):
        variables = sorted(naive.free(body))
        return (quantifier, variables[pick % len(variables)], body) if variables else body

    return st.one_of(
        st.tuples(st.just("!"), parts),
        st.tuples(st.sampled_from(["^", "v", "=>", "<=>"]), parts, parts),
        st.builds(quantify, st.sampled_from(["EXIST", "FORALL"]), st.integers(0, 3), parts),
    )


formulas = st.recursive(atoms, compounds, max_leaves=5)
evidences = st.dictionaries(
    st.sampled_from(ATOMS), st.sampled_from([True, True, False, None]), min_size=2, max_size=7
)


def worlds_given(evidence, closed):
    values = {atom: False for atom in ATOMS if atom[0] in closed} | evidence
    true, false = ({atom for atom in values if values[atom] is each} for each in (True, False))
    return [world for world in WORLDS if true <= world and not false & world]


def configuration(model, world):
    vocabulary, states = model.structure.vocabulary, np.zeros(model.size, int)
    for atom in world:
        if atom[0] in [predicate.name for predicate in vocabulary.open_predicates]:
            variable, state = vocabulary.find(atom)
            states[variable] = state
    return states


def tally(model, states):
    """True groundings of each soft formula, and whether the configuration is allowed."""
    truths = Indicators(model.cardinalities).truths(states)
    counts = np.array(model.structure.satisfied)
    allowed = (states[model.observed] == model.observed_states).all()
    for block in model.structure.blocks:
        true, sources = holds(block, truths), block.sources.array
        np.add.at(counts, sources[true & (sources != HARD)], 1)
        allowed &= true[sources == HARD].all()
    return counts.tolist(), allowed


def assert_simplified(model):
    indicators = Indicators(model.cardinalities)
    for block in model.structure.blocks:
        assert not np.isin(indicators.variables_in(block.literals.array), model.observed).any()
        for formula in block.literals.array.tolist():
            assert formula[0][0] > TRUE
            for clause in formula:
                named = [literal >> 1 for literal in clause if literal != FALSE]
                assert len(set(named)) == len(named) > 0


@pytest.mark.slow
@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(
    st.lists(formulas, min_size=1, max_size=2),
    st.lists(formulas, max_size=2),
    evidences,
    st.sets(st.sampled_from("SFFOR"), max_size=2),
)
def test_the_grounding_has_the_distribution_of_the_definition(soft, hard, evidence, closed):
    weights = [0.7, -1.3][: len(soft)]
    lines = [f"{weight} {naive.text(each)}" for weight, each in zip(weights, soft, strict=True)]
    program = HEADER + "\n".join(lines + [f"{naive.text(each)}." for each in hard])
    candidates = worlds_given(evidence, closed)
    legal = [all(all(naive.groundings(f, w, DOMAINS)) for f in hard) for w in candidates]
    if not any(legal):
        with pytest.raises(ValueError, match="unsatisfiable" if candidates else "contradictory"):
            jaxmc.markov_logic(program, evidence=evidence, closed_world=closed)
        return

    model = jaxmc.markov_logic(program, evidence=evidence, closed_world=closed)
    counts = [[sum(naive.groundings(f, world, DOMAINS)) for f in soft] for world in candidates]
    found = [tally(model, configuration(model, world)) for world in candidates]
    assert found == list(zip(counts, legal, strict=True))
    log_z = np.logaddexp.reduce((np.array(counts) @ weights)[legal])
    assert jaxmc.exact.eliminate(model).log_z == pytest.approx(log_z, abs=1e-9)
    assert_simplified(model)

    written = zip(weights, model.formulas, strict=True)
    lines = [f"{w} {text}" for w, text in written] + [f"{h.text}." for h in model.structure.hard]
    again = jaxmc.markov_logic(HEADER + "\n".join(lines), evidence=evidence, closed_world=closed)
    assert again.structure == model.structure
