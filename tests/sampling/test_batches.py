import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.sampling.diagnostics import BatchSums, read_batches


@jax.jit
def stream(empty, values, count):
    """Read back the first `count` of `values`, repeated as often as needed, as one chain."""

    def add(index, sums):
        return sums.add(values[index % len(values)], index)

    sums = jax.lax.fori_loop(0, count, add, empty)
    return read_batches(jax.tree.map(lambda leaf: leaf[None], sums), count)


@pytest.mark.parametrize("slots", [4, 8, 64])
def test_means_equal_those_of_the_stored_stream_at_every_length(slots):
    values = np.random.default_rng(0).normal(size=(5000, 2)).astype(np.float32)
    empty = BatchSums.empty((2,), slots)
    for count in [*range(2, 300), 1023, 1024, 1025, 4095, 4096, 5000]:
        means, lengths = jax.device_get(stream(empty, values, np.int32(count)))
        filled, length, first = int(lengths.filled), int(lengths.batch), int(lengths.halves[0])
        assert min(count, slots // 2) <= filled == count // length < slots
        assert (first, sum(lengths.halves)) == (filled // 2 * length, count)
        batches = values[: filled * length].reshape(filled, length, 2).mean(axis=1)
        halves = [values[:first].mean(axis=0), values[first:count].mean(axis=0)]
        np.testing.assert_allclose(means.batches[:filled, 0], batches, atol=1e-5)
        np.testing.assert_allclose(means.halves[:, 0], halves, atol=1e-5)
        np.testing.assert_allclose(means.overall[0], values[:count].mean(axis=0), atol=1e-5)


def test_means_survive_more_terms_than_float32_can_count():
    # A plain float32 sum of these stops growing at 2^24.
    count = np.int32(2**25 + 2**22)
    means, lengths = stream(BatchSums.empty((), 64), np.float32([0.9, 0.5]), count)
    assert means.overall.dtype == jnp.float32
    np.testing.assert_allclose(means.overall, 0.7, rtol=1e-6)
    np.testing.assert_allclose(means.batches[: int(lengths.filled)], 0.7, rtol=1e-5)


def test_boundaries_stay_right_up_to_the_largest_count():
    length = 2**25
    sums = BatchSums.empty((), 64).add(jnp.float32(length), jnp.int32(63 * length - 1))
    means, lengths = read_batches(jax.tree.map(lambda leaf: leaf[None], sums), jnp.int32(2**31 - 1))
    assert (lengths.filled, lengths.batch) == (63, length)
    assert np.ravel(means.batches).tolist() == [0] * 62 + [1]


@pytest.mark.parametrize("slots", [4, 64])
def test_adding_blocks_equals_adding_their_values_one_by_one(slots):
    random, add_block = np.random.default_rng(0), jax.jit(BatchSums.add_block)
    values, sums, done = np.float32(random.normal(size=(900, 2))), BatchSums.empty((2,), slots), 0
    for count in 100, 0, 1, 27, 100, 100, 99, 100, 100:
        sums, done = add_block(sums, values[done : done + 100], done, count), done + count
        found = read_batches(jax.tree.map(lambda leaf: leaf[None], sums), jnp.int32(done))
        expected = stream(BatchSums.empty((2,), slots), values, np.int32(done))
        jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-5), found, expected)
