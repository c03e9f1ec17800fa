import jax
import numpy as np
import pytest

from jaxmc.kernels.bitslice import ones_per_chain


@pytest.mark.parametrize("chains", [1, 4, 8, 32])
@pytest.mark.parametrize("inner", [1, 2])
def test_counts_are_exact_where_every_half_word_would_overflow(chains, inner):
    planes = np.random.default_rng(0).integers(2**32, size=(4, 2, 5503, 3, inner), dtype=np.uint32)
    planes[:, 0] = 2**32 - 1
    bits = planes[..., None] >> np.arange(32, dtype=np.uint32) & 1
    by_plane = np.moveaxis(bits.reshape(*planes.shape, -1, chains).sum(axis=(2, 3, 5)), -1, 1)
    lists = [list(planes), list(planes[:1])]
    counts = jax.jit(ones_per_chain, static_argnums=(1, 2))(lists, chains, np.uint32)
    np.testing.assert_array_equal(counts, [by_plane.sum(axis=0), by_plane[0]])
