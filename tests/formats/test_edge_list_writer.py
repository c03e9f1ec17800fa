import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmc
from jaxmc import FormatError, JaxmcWarning, load, save
from jaxmc.exact import enumerate_configurations
from jaxmc.models.interop import Quadratic
from jaxmc.models.names import Nodes

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=80)
WEIGHTS = st.one_of(st.integers(-3, 3).map(float), st.floats(-1e20, 1e20))
NAMES = st.sampled_from(["model", "model.txt", "model.coo", "model.CSV", "model.tsv.Gz"])


@st.composite
def energies(draw):
    labels = st.sets(st.integers(0, 7), min_size=2, max_size=5)
    nodes = Nodes.of(draw(labels | st.sampled_from([range(4), range(1, 5)])))
    size = len(nodes.labels)
    pairs = draw(st.lists(st.sets(st.integers(0, size - 1), min_size=2, max_size=2), max_size=6))
    edges = np.array([sorted(pair) for pair in pairs], int).reshape(-1, 2)
    weights, fields = (np.array([draw(WEIGHTS) for _ in range(n)]) for n in (len(edges), size))
    offset = draw(st.just(0.0) | WEIGHTS)
    return Quadratic(nodes, edges, weights, fields, offset, draw(st.booleans()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("edges")


def assert_same_distribution(model, other):
    expected, found = enumerate_configurations(model), enumerate_configurations(other)
    assert found.log_z == pytest.approx(expected.log_z, abs=1e-12)
    assert found.probabilities == pytest.approx(expected.probabilities, abs=1e-12)


@SEEDED
@given(energies(), NAMES)
def test_a_round_trip_keeps_every_number(folder, energy, name):
    model = energy.model()
    save(model, folder / name)
    loaded = load(folder / name)
    assert type(loaded) is type(model)
    for expected, found in zip(energy, Quadratic.of(loaded), strict=True):
        # Halving is exact, but for the very smallest numbers.
        assert found == (
            expected if isinstance(expected, Nodes) else pytest.approx(expected, 0, 1e-300)
        )


@settings(SEEDED, max_examples=200)
@given(energies(), st.sampled_from(["cut.txt", "cut.csv", "cut.coo"]), st.data())
def test_a_damaged_file_gives_a_model_or_a_located_error(folder, energy, name, data):
    save(energy._replace(weights=energy.weights.round(1) % 7).model(), path := folder / name)
    text = path.read_bytes()
    start = data.draw(st.integers(0, len(text)))
    end = data.draw(st.sampled_from([start, start + 1, start + 3, len(text)]))
    marks = st.text("019 \t\n,;|.\"'#%+-eEc/", max_size=3).map(str.encode)
    path.write_bytes(text[:start] + data.draw(marks | st.binary(max_size=2)) + text[end:])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxmcWarning)
        try:
            outcome = load(path)
        except FormatError as error:
            outcome = str(error)
    if isinstance(outcome, str):
        assert re.match(rf"{re.escape(str(path))}, line [1-9]\d*: expected .+, got ", outcome)
    else:
        assert all(np.isfinite(tables).all() for _, tables in outcome.factor_blocks())


def test_the_layouts(tmp_path):
    model = jaxmc.ising_graph([(1, 0), (1, 2)], [1.0, -1e-7], [0.0, 0.5, 0.0, 0.0])
    save(model, tmp_path / "gset", index_base=1)
    assert (tmp_path / "gset").read_text() == "4 4\n2 2 -0.5\n4 4 0\n1 2 -1\n2 3 0.0000001\n"
    save(model, tmp_path / "bqm.coo")
    expected = "# vartype=SPIN\n1 1 -0.5\n3 3 0\n0 1 -1\n1 2 0.0000001\n"
    assert (tmp_path / "bqm.coo").read_text() == expected


def test_lattices_and_factor_graphs_keep_their_distribution_and_constant(tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "model.txt"
    scopes = [(2, 0), (0, 1), (0, 1), (1,), ()]
    for model in (
        jaxmc.ising((2, 3), random.normal(size=(2, 2, 3)), 0.3),
        jaxmc.potts((2, 2), 2, 0.7, [0.2, -0.1]),
        jaxmc.factor_graph([2] * 4, [(s, random.normal(size=(2,) * len(s))) for s in scopes]),
    ):
        save(model, path)
        assert_same_distribution(model, load(path))


def test_evidence_is_saved_beside_the_edges(tmp_path):
    model = jaxmc.ising(3, field=0.4, evidence={0: -1})
    save(model, tmp_path / "ring.txt", index_base=1)
    loaded = load(tmp_path / "ring.txt", evidence=tmp_path / "ring.txt.evid")
    assert_same_distribution(model, loaded)


@pytest.mark.parametrize(
    ("sizes", "table", "reason"),
    [
        ([2, 3], np.zeros((2, 3)), "two states"),
        ([2, 2, 2], np.zeros((2, 2, 2)), "a factor of 3"),
        ([2], np.array([0, -np.inf]), "a zero"),
    ],
)
def test_other_models_are_refused_and_leave_no_file(tmp_path, sizes, table, reason):
    model = jaxmc.factor_graph(sizes, [(range(len(sizes)), table)])
    with pytest.raises(ValueError, match=rf"cannot be an edge list.*{reason}.*\.uai"):
        save(model, tmp_path / "model.txt")
    assert not list(tmp_path.iterdir())
