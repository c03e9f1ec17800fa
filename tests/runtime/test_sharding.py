import itertools

import jax
import numpy as np
import pytest

from jaxmc.runtime.sharding import Placement, Sharding


@pytest.mark.parametrize("workers", [1, 2, 3, 64])
def test_shards_cover_the_batch_with_whole_words_and_none_is_idle(workers):
    for chains, multiple, models in itertools.product([1, 5, 32, 33, 100], [1, 4, 32], [None, 5]):
        sharding = Sharding.cut((models or 1, chains), multiple, workers, models)
        assert sharding.shards <= max(workers, models or 1)
        assert sharding.width % multiple == 0
        assert (
            (sharding.per_realization - 1) * sharding.width
            < chains
            <= sharding.per_realization * sharding.width
        )
        stacks = Placement().assign(sharding.shards, workers)
        assert len(stacks) <= workers
        assert stacks[-1][0] < sharding.shards <= stacks[-1][-1] + 1


@pytest.mark.parametrize(("rows", "workers"), [(1, 7), (3, 4)])
def test_joining_undoes_taking_and_numbers_do_not_depend_on_the_cut(rows, workers):
    whole = np.arange(2 * 3 * 5 * 4).reshape(2, 3, 5, 4)
    sharding = Sharding.cut((2, 3, 5), 2, workers, 2, rows)
    shards = np.arange(sharding.shards + 1, dtype=np.int32)
    taken, numbers = jax.jit(
        lambda whole: jax.vmap(
            lambda shard: (sharding.take(whole, shard), sharding.numbers(shard))
        )(shards)
    )(whole)
    assert sharding.per_realization > 1
    np.testing.assert_array_equal(sharding.join(np.asarray(taken)), whole)
    np.testing.assert_array_equal(
        sharding.join(np.asarray(numbers)).reshape(2, -1), [range(15)] * 2
    )
