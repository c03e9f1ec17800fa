"""Counter-based random bits, as plain elementwise arithmetic that XLA fuses into a sweep.

`jax.random` writes its bits to memory and, on a CPU, loops over its rounds. These do neither.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key, UInt32

UNIFORM_BITS = 24

_KEY_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = {
    2: ((13,), (15,), (26,), (6,), (17,), (29,), (16,), (24,)),
    4: ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)),
}


def rotate_left(word: Any, bits: int) -> Any:
    bits %= 32
    return (word << np.uint32(bits)) | (word >> np.uint32(32 - bits)) if bits else word


def threefry(key: Sequence[Any], counter: Sequence[Any], rounds: int) -> list[Array]:
    """Threefry-2x32 or -4x32 (Salmon, Moraes, Dror and Shaw), by the number of words given."""
    width = len(key)
    schedule = [jnp.asarray(word, jnp.uint32) for word in key]
    parity = jnp.asarray(_KEY_PARITY)
    for word in schedule:
        parity ^= word
    schedule.append(parity)
    words = [jnp.asarray(word, jnp.uint32) + schedule[i] for i, word in enumerate(counter)]
    for finished in range(1, rounds + 1):
        for pair, bits in enumerate(_ROTATIONS[width][(finished - 1) % 8]):
            words[2 * pair] += words[2 * pair + 1]
            words[2 * pair + 1] = rotate_left(words[2 * pair + 1], bits) ^ words[2 * pair]
        words[1], words[-1] = words[-1], words[1]
        if finished % 4 == 0:
            injection = finished // 4
            words = [word + schedule[(injection + i) % (width + 1)] for i, word in enumerate(words)]
            words[-1] += np.uint32(injection)
    if rounds % 2:  # Random123 mixes the words in place, so it ends with no swap pending.
        words[1], words[-1] = words[-1], words[1]
    return words


def xoshiro(seed: Sequence[Array]) -> Iterator[Array]:
    """The outputs of xoshiro128++ (Blackman and Vigna) from a state of four words."""
    first, second, third, fourth = seed
    while True:
        yield rotate_left(first + fourth, 7) + first
        shifted = second << np.uint32(9)
        third, fourth = third ^ first, fourth ^ second
        second, first = second ^ third, first ^ fourth
        third, fourth = third ^ shifted, rotate_left(fourth, 11)


def seed_of(key: Key[Array, ""]) -> UInt32[Array, " 2"]:
    """Two words that stand for a key of any implementation."""
    return jax.random.bits(key, (2,), jnp.uint32)


def host_random(key: Key[Array, ""]) -> np.random.Generator:
    """The source of a method's seeds, and of what it draws on the host."""
    return np.random.default_rng(np.asarray(seed_of(key)))


def chain_keys(
    seed: UInt32[Array, " 2"], sweep: Any, chains: UInt32[Array, " chains"]
) -> Key[Array, " chains"]:
    """A key for each chain at this sweep. Threefry is a bijection, so no two are ever equal."""
    words = threefry((seed[0], seed[1]), (sweep, chains), rounds=20)
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl="threefry2x32")


class Clock(NamedTuple):
    """A sweep counter for runs of unknown length. It moves to a new seed instead of wrapping."""

    seed: UInt32[Array, " 2"]
    sweep: UInt32[Array, ""]

    @classmethod
    def at_start(cls, seed: UInt32[Array, " 2"]) -> "Clock":
        return cls(seed, jnp.zeros((), jnp.uint32))

    def tick(self) -> "Clock":
        sweep = self.sweep + 1
        return Clock(self.seed + (sweep == 0).astype(jnp.uint32), sweep)

    def keys(self, chains: UInt32[Array, " chains"]) -> Key[Array, " chains"]:
        return chain_keys(self.seed, self.sweep, chains)


def key_words(keys: Key[Array, " chains"], chains_per_word: int = 1) -> UInt32[Array, "2 words"]:
    """The key of each word of packed chains: that of its first chain."""
    return jax.random.key_data(keys)[::chains_per_word].T


def site_words(key: Any, site: Any, stream: Any = 0) -> list[Array]:
    """Four random words for each site. Twelve rounds is the fewest reported to pass BigCrush."""
    return threefry((key[0], key[1], 0, 0), (site, stream, 0, 0), rounds=12)


def uniform(word: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A multiple of 2^-24 in [0, 1)."""
    top_bits = (word >> np.uint32(32 - UNIFORM_BITS)).astype(jnp.int32)
    return top_bits.astype(jnp.float32) * 2.0**-UNIFORM_BITS
