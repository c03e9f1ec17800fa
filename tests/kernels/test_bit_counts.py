import jax
import numpy as np
import pytest

from jaxmc.kernels.bitslice import ones_per_chain


@pytest.mark.parametrize("chains", [1, 4, 8, 32])
def test_counts_are_exact_where_every_byte_counter_would_overflow(chains):
    planes = np.random.default_rng(0).integers(2**32, size=(4, 2, 257, 3, 2), dtype=np.uint32)
    planes[:, 0] = 2**32 - 1
    bits = planes[..., None] >> np.arange(32, dtype=np.uint32) & 1
    expected = bits.reshape(*planes.shape, -1, chains).sum(axis=(0, 2, 3, 5))
    counts = jax.jit(ones_per_chain, static_argnums=(1, 2))(list(planes), chains, np.uint32)
    np.testing.assert_array_equal(counts, np.moveaxis(expected, -1, 0))
