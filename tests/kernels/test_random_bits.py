import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc.kernels.random_bits import chain_keys, seed_of, site_words, threefry, uniform, xoshiro

ZEROS, ONES = "0 0 0 0", "ffffffff " * 4


def words(text):
    return [np.uint32(int(word, 16)) for word in text.split()]


@pytest.mark.parametrize(
    ("rounds", "counter", "key", "expected"),
    [
        (13, ZEROS, ZEROS, "531c7e4f 39491ee5 2c855a92 3d6abf9a"),
        (13, ONES, ONES, "c4189358 1c9cc83a d5881c67 6a0a89e0"),
        (
            13,
            "243f6a88 85a308d3 13198a2e 03707344",
            "a4093822 299f31d0 082efa98 ec4e6c89",
            "4aa71d8f 734738c2 431fc6a8 ae6debf1",
        ),
        (20, ZEROS, ZEROS, "9c6ca96a e17eae66 fc10ecd4 5256a7d8"),
        (20, "0 0", "0 0", "6b200159 99ba4efe"),
        (20, "243f6a88 85a308d3", "13198a2e 03707344", "c4923a9c 483df7a0"),
    ],
)
def test_threefry_gives_the_known_answers_of_random123(rounds, counter, key, expected):
    np.testing.assert_array_equal(threefry(words(key), words(counter), rounds), words(expected))


def test_xoshiro_gives_the_outputs_of_the_reference_implementation():
    # From state 1, 2, 3, 4, as the tests of the Rust crate rand_xoshiro record them.
    expected = [641, 1573767, 3222811527, 3517856514, 836907274]
    expected += [4247214768, 3867114732, 1355841295, 495546011, 621204420]
    outputs = xoshiro(list(np.uint32([[1], [2], [3], [4]])))
    assert [int(word[0]) for word in itertools.islice(outputs, 10)] == expected


def test_uniform_keeps_24_bits_and_stays_below_one():
    values = uniform(np.uint32([0, 255, 256, 2**31, 2**32 - 1]))
    assert values.tolist() == [0, 0, 2**-24, 0.5, 1 - 2**-24]


def test_no_two_sweeps_or_chains_share_a_key():
    sweeps, chains = np.indices((300, 300), np.uint32).reshape(2, -1)
    keys = jax.jit(chain_keys)(np.uint32([3, 4]), sweeps, chains)
    assert len(np.unique(jax.random.key_data(keys), axis=0)) == len(chains)


def test_site_words_depend_on_every_input_and_fill_the_range():
    first, second, site, stream = np.indices((4, 4, 64, 2), np.uint32).reshape(4, -1)
    outputs = np.ravel(jax.jit(site_words)((first, second), site, stream))
    assert len(np.unique(outputs)) == len(outputs)
    assert stats.kstest(outputs / 2**32, "uniform").pvalue > 1e-4


def test_keys_of_any_implementation_give_distinct_seeds():
    keys = [jax.random.key(n, impl=impl) for n in (0, 1) for impl in ("threefry2x32", "rbg")]
    assert len({tuple(seed_of(key).tolist()) for key in keys}) == len(keys)
