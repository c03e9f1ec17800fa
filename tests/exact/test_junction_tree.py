import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc.exact.junction_plan import is_forest, plan_junction_tree
from jaxmc.exact.junction_tree import calibrate, draw
from jaxmc.support.errors import IntractableError

pytestmark = pytest.mark.slow

CARDINALITIES = np.array([2, 3, 2, 1, 3, 2, 2, 4])
FOREST = [(1, 0, 2), (2, 1), (0,), (0,), (4, 2), (2, 4), (2, 5), (3, 5), (3, 0), (2, 6), (3,), ()]
LOOPY = [*FOREST, (5, 6), (6, 4, 0), (1, 5)]


def blocks(scopes):
    return tuple(np.array([scope], int).reshape(1, len(scope)) for scope in scopes)


def random_tables(scopes, seed=0):
    random = np.random.default_rng(seed)
    tables = [random.normal(size=(1, *CARDINALITIES[list(scope)])) for scope in scopes]
    tables[0][0, 1], tables[4][0, 0, 1], tables[6][0, 1, 0] = -np.inf, -np.inf, -np.inf
    return tuple(table.astype(np.float32) for table in tables)


STATES = np.array(list(itertools.product(*map(range, CARDINALITIES))))


def log_weights(scopes, tables):
    pairs = zip(scopes, tables, strict=True)
    return sum(table[0][tuple(STATES.T[list(scope)])] for scope, table in pairs)


def enumerated(scopes, tables):
    weights = log_weights(scopes, tables)
    indicators = jax.nn.one_hot(STATES, CARDINALITIES.max())
    return jax.nn.logsumexp(weights), jnp.tensordot(jax.nn.softmax(weights), indicators, 1)


def assert_close(found, expected, tolerance=1e-5):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, atol=tolerance, equal_nan=False)


@pytest.mark.parametrize(
    ("scopes", "expected"),
    [
        ([], True),
        (FOREST, True),
        (LOOPY, False),
        ([(0, 1), (1, 2), (2, 0)], False),
        ([(0, 1), (1, 2), (2, 0), (2, 1, 0)], True),
        ([(0, 1, 2), (1, 2, 4)], False),
        ([(0, 1, 2), (2, 4, 5), (5, 6, 0)], False),
    ],
)
def test_forests_are_recognised(scopes, expected):
    assert is_forest(CARDINALITIES, blocks(scopes)) is expected


@pytest.mark.parametrize("scopes", [FOREST, LOOPY])
def test_beliefs_match_enumeration(scopes):
    tables = random_tables(scopes)
    found = calibrate(plan_junction_tree(CARDINALITIES, blocks(scopes)), tables)
    exact = jax.jit(jax.value_and_grad(lambda each: enumerated(scopes, each), has_aux=True))
    assert_close(found, exact(tables))


def test_derivatives_match_enumeration_under_vmap():
    cliques = plan_junction_tree(CARDINALITIES, blocks(LOOPY))
    batch = jax.tree.map(lambda *each: np.stack(each), *(random_tables(LOOPY, n) for n in (1, 2)))
    weights = np.random.default_rng(0).normal(size=(8, 4))

    def slopes(infer):
        def score(tables):
            log_z, probabilities = infer(tables)[:2]
            return log_z + jnp.sum(weights * probabilities)

        def both(tables):
            direction = jax.tree.map(jnp.sin, tables)  # NaN at the zeros, where it must not matter.
            return jax.jvp(jax.grad(score), (tables,), (infer.clean(direction),))

        return jax.jit(jax.vmap(both))(batch)

    def ours(tables):
        return calibrate(cliques, tables)

    def theirs(tables):
        return enumerated(LOOPY, tables)

    ours.clean, theirs.clean = (
        (lambda tree: tree),
        (lambda tree: jax.tree.map(jnp.nan_to_num, tree)),
    )
    assert_close(slopes(ours), slopes(theirs), 2e-5)


def test_an_impossible_model_has_no_beliefs_and_no_nan():
    cliques, tables = plan_junction_tree(CARDINALITIES, blocks(FOREST)), random_tables(FOREST)
    tables[2][0, 0], tables[3][0, 1] = -np.inf, -np.inf
    log_z, *beliefs = calibrate(cliques, tables)
    slopes = jax.grad(lambda each: calibrate(cliques, each).log_z)(tables)
    assert log_z == -np.inf
    assert not any(np.any(each) for each in jax.tree.leaves((beliefs, slopes)))


def test_a_model_without_factors_is_uniform():
    log_z, probabilities, beliefs = calibrate(plan_junction_tree(np.array([2, 1, 3]), ()), ())
    assert_close((log_z, probabilities), (np.log(6), np.array([[3, 3, 0], [6, 0, 0], [2] * 3]) / 6))
    assert beliefs == ()


def test_draws_follow_the_joint_distribution():
    cliques, tables = plan_junction_tree(CARDINALITIES, blocks(LOOPY)), random_tables(LOOPY)
    keys = jax.random.split(jax.random.key(0), (2, 200_000))
    drawn = jax.vmap(jax.vmap(lambda key: draw(key, cliques, tables)))(keys).reshape(-1, 8)
    counts = np.bincount(np.ravel_multi_index(drawn.T, CARDINALITIES), minlength=len(STATES))
    weights = np.exp(log_weights(LOOPY, tables).astype(float))
    expected = len(drawn) * weights / weights.sum()
    assert not counts[expected == 0].any()
    bins = np.unique(np.where(expected < 5, -1, np.arange(len(STATES))), return_inverse=True)[1]
    assert stats.chisquare(np.bincount(bins, counts), np.bincount(bins, expected)).pvalue > 1e-3
    np.testing.assert_array_equal(drawn[1], draw(keys[0, 1], cliques, tables))


@pytest.mark.parametrize("shape", ["chain", "star"])
def test_float32_stays_accurate_on_large_trees(shape):
    size, random = 100_001, np.random.default_rng(0)
    children = np.arange(1, size)
    edges = np.c_[children - 1 if shape == "chain" else 0 * children, children]
    half = random.normal(size=(size // 2, 2, 2)).astype(np.float32)
    tables = np.concatenate([half, half[:, ::-1]])  # So the star's hub is in real doubt.
    weights = np.exp(tables.astype(float))
    found = calibrate(plan_junction_tree(np.full(size, 2), [edges]), [tables])
    if shape == "star":
        log_z, first = np.log(weights.sum(axis=2))[:, 0].sum() + np.log(2), [0.5, 0.5]
    else:
        log_z, first = 0.0, np.ones(2)
        for each in weights[::-1]:
            first = each @ first
            log_z, first = log_z + np.log(first.sum()), first / first.sum()
    np.testing.assert_allclose(found.log_z, log_z, rtol=1e-6)
    np.testing.assert_allclose(found.probabilities[0], first, atol=2e-5)
    assert_close(found.factor_beliefs[0].sum(axis=1), found.probabilities[1:])


def test_x64():
    tables = tuple(table.astype(float) for table in random_tables(LOOPY))
    with jax.enable_x64():
        cliques = plan_junction_tree(CARDINALITIES, blocks(LOOPY))
        assert_close(calibrate(cliques, tables)[:2], enumerated(LOOPY, tables), 1e-12)
        assert np.all(draw(jax.random.key(0), cliques, tables) < CARDINALITIES)


def test_the_program_does_not_grow_with_the_model():
    def lines(size):
        edges = np.c_[np.arange(1, size) // 3, np.arange(1, size)]
        program = calibrate.lower(
            plan_junction_tree(np.full(size, 2), [edges]), [np.zeros((size - 1, 2, 2))]
        )
        return program.as_text().count("\n")

    assert lines(3000) <= 1.1 * lines(100)


def test_wide_models_and_wrong_tables_are_refused():
    complete = np.array(list(itertools.combinations(range(30), 2)))
    with pytest.raises(IntractableError, match="too wide"):
        plan_junction_tree(np.full(30, 2), [complete])
    with pytest.raises(ValueError, match="tables must have 4 entries"):
        calibrate(plan_junction_tree(np.full(2, 2), [complete[:1]]), [np.zeros((1, 2, 3))])
