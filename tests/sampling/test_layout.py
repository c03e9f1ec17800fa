import itertools

import jax
import numpy as np
import pytest

from jaxmc.sampling.layout import Layout
from jaxmc.sampling.placement import Placement


@pytest.mark.parametrize("workers", [1, 2, 3, 64])
def test_units_cover_the_batch_with_whole_words_and_none_is_idle(workers):
    for chains, multiple, models in itertools.product([1, 5, 32, 33, 100], [1, 4, 32], [None, 5]):
        layout = Layout.cut((models or 1, chains), models, 1, multiple, workers)
        assert layout.units <= max(workers, models or 1)
        assert layout.width % multiple == 0
        assert (layout.stretches - 1) * layout.width < chains <= layout.stretches * layout.width
        parts = Placement().deal(layout.units, workers)
        assert len(parts) <= workers
        assert parts[-1][0] < layout.units <= parts[-1][-1] + 1


@pytest.mark.parametrize(("rows", "workers"), [(1, 7), (3, 4)])
def test_joining_undoes_taking_and_numbers_do_not_depend_on_the_cut(rows, workers):
    whole = np.arange(2 * 3 * 5 * 4).reshape(2, 3, 5, 4)
    layout = Layout.cut((2, 3, 5), 2, rows, 2, workers)
    units = np.arange(layout.units + 1, dtype=np.int32)
    taken, numbers = jax.jit(
        lambda whole: jax.vmap(lambda unit: (layout.take(whole, unit), layout.numbers(unit)))(units)
    )(whole)
    assert layout.stretches > 1
    np.testing.assert_array_equal(layout.join(np.asarray(taken)), whole)
    np.testing.assert_array_equal(layout.join(np.asarray(numbers)).reshape(2, -1), [range(15)] * 2)
