"""Arithmetic on 32 numbers at once, each spread over one lane of several words."""

from collections.abc import Iterable, Sequence

from jaxtyping import Array

from jaxmc.kernels.random_bits import xoshiro


def binary_sum(bits: Sequence[Array]) -> list[Array]:
    """Add one-bit numbers in every lane at once. The lowest digit comes first."""
    digits: list[Array] = []
    for added, carry in enumerate(bits, start=1):
        for place, digit in enumerate(digits):
            digits[place], carry = digit ^ carry, digit & carry
        if added.bit_length() > len(digits):
            digits.append(carry)
    return digits


def look_up(digits: Sequence[Array], table: Sequence[Array]) -> Array:
    """In every lane, that lane of the table entry whose index the binary digits spell."""
    if len(table) == 1:
        return table[0]
    top = (len(table) - 1).bit_length() - 1
    low, high = look_up(digits, table[: 2**top]), look_up(digits, table[2**top :])
    return (digits[top] & high) | (~digits[top] & low)


def uniform_is_below(limit: Iterable[Array], ties: Array, seed: Sequence[Array]) -> Array:
    """Compare a fresh uniform with each lane's limit, plane by plane, lowest first."""
    below = ties
    for plane, noise in zip(limit, xoshiro(seed), strict=False):
        below = (~noise & (plane | below)) | (plane & below)
    return below
