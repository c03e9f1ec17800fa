import dataclasses

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc.exact import eliminate
from jaxmc.models import bayesian_network
from jaxmc.support.words import composed
from tests.models.networks import lawn

ODD = ["0", "1", "<5", ">=7.5", "a b", " a", "a,b", "(0,1]", "x//y", "/*", "#", "été", "}", ";"]
ODD += ["|", "table", "default", "property", "type", "Asy/Patch", "12+", "a/", "\\"]
LETTERS = st.characters(categories=["L", "M", "N", "P", "S"], exclude_characters='"\ufffd')
NAMES = st.sampled_from(ODD) | st.text(LETTERS, min_size=1, max_size=4).map(composed)


@st.composite
def networks(draw):
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    distinct = st.lists(NAMES, min_size=1, max_size=5, unique=True)
    names = draw(distinct)
    states = {name: draw(distinct) for name in names}
    parents = {
        name: generator.permutation(names[:place])[: generator.integers(4)].tolist()
        for place, name in enumerate(names)
    }
    tables = {}
    for name in generator.permutation(names).tolist():
        weights = generator.random([len(states[each]) for each in (*parents[name], name)]) ** 20
        weights[..., 1:] *= generator.random(weights[..., 1:].shape) < 0.7
        tables[name] = weights / weights.sum(axis=-1, keepdims=True)
    return bayesian_network(tables, parents, states=states)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(network=networks())
@example(network=bayesian_network({"A": [1 / 300] * 300}))
@example(network=bayesian_network({name: np.eye(len(ODD))[0] for name in ODD}, states={"0": ODD}))
def test_a_write_and_a_read_keep_names_and_tables(tmp_path_factory, network):
    path = tmp_path_factory.mktemp("round_trip") / "network.bif"
    jaxmc.save(network, path)
    again = jaxmc.load(path)
    assert again.names == network.names
    for name in network.variables:
        assert again.parents(name) == network.parents(name)
        np.testing.assert_allclose(again.table(name), network.table(name), rtol=1e-13)


@pytest.mark.parametrize("name", ["lawn.bif", "lawn.uai"])
def test_evidence_is_written_beside_the_network(tmp_path, name):
    network = lawn({"Grass": "wet", "Hose": "0"})
    jaxmc.save(network, tmp_path / name)
    again = eliminate(jaxmc.load(tmp_path / name, evidence=tmp_path / f"{name}.evid"))
    assert again.log_z == pytest.approx(eliminate(network).log_z)
    np.testing.assert_allclose(again.marginals, eliminate(network).marginals)


def test_uai_is_of_type_bayes_with_each_child_last_and_in_order(tmp_path):
    jaxmc.save(lawn(), tmp_path / "lawn.uai")
    lines = (tmp_path / "lawn.uai").read_text().splitlines()
    assert lines[:8] == ["BAYES", "4", "2 2 3 2", "4", "3 3 2 0", "1 1", "2 1 2", "2 1 3"]


def test_what_cannot_be_written_leaves_no_file(tmp_path):
    with pytest.raises(TypeError, match="must be a Bayesian network"):
        jaxmc.save(jaxmc.ising(3), tmp_path / "ising.bif")
    with pytest.raises(ValueError, match="cannot spell"):
        jaxmc.save(bayesian_network({'5"': [1.0]}), tmp_path / "inches.bif")
    drifted = dataclasses.replace(lawn(), log_tables=tuple(t + 1 for t in lawn().log_tables))
    for name in ("drifted.bif", "drifted.uai"):
        with pytest.raises(ValueError, match=r"probabilities of Cloudy .* sum to 1"):
            jaxmc.save(drifted, tmp_path / name)
    assert not list(tmp_path.iterdir())
