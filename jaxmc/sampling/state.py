"""Where chains begin: at random, in order, as given, or where an earlier run ended.

Ising lattices that are too large to store at one byte a spin are stored at one bit a spin.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, Key, UInt8, UInt32
from numpy.typing import DTypeLike

from jaxmc.kernels.bitslice import pack_bits, spins_of_bits
from jaxmc.kernels.random_bits import key_words, site_words
from jaxmc.models import Ising, Model
from jaxmc.sampling.ladder import Replicas
from jaxmc.support import checks
from jaxmc.support.pytree import AnyArray, PyTree, Tree, array_module, is_traced, static

_FEWEST_PACKED_SPINS = 2**27
_SPINS_AT_ONCE = 2**20


class PackedSpins(PyTree):
    """Site i, in row-major order, is +1 where bit i % 8 of byte i // 8 is set."""

    bits: UInt8[AnyArray, "*batch bytes"]
    lattice_shape: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.bits.shape[:-1], *self.lattice_shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        sites = math.prod(self.lattice_shape)
        spins = np.unpackbits(np.asarray(self.bits), -1, sites, "little").view(np.int8)
        spins *= 2
        spins -= 1
        return np.asarray(spins.reshape(self.shape), dtype)


def is_worth_packing(model: Model, chains: int) -> bool:
    """Say whether these chains are many and large enough to store at one bit a spin."""
    return isinstance(model, Ising) and chains * model.size >= _FEWEST_PACKED_SPINS


def packed_on_host(spins: Tree, shape: tuple[int, ...]) -> PackedSpins:
    """Convert Ising configurations to one bit a spin."""
    if isinstance(spins, PackedSpins):
        return spins
    spins, sites = np.asarray(spins), math.prod(shape)
    batch = spins.shape[: spins.ndim - len(shape)]
    if any(spins.strides):
        return PackedSpins(np.packbits(spins.reshape(*batch, sites) > 0, -1, "little"), shape)
    # A cold start is one number seen many times.
    byte = np.uint8(255 if spins.flat[0] > 0 else 0)
    return PackedSpins(np.broadcast_to(byte, (*batch, math.ceil(sites / 8))), shape)


def unpacked(spins: Tree) -> Int[Array, "..."]:
    """Convert configurations to an ordinary array."""
    if isinstance(spins, PackedSpins):
        return spins_of_bits(spins.bits, spins.lattice_shape)
    return spins


class State(PyTree):
    """Where a run ended. Pass it as `start`, with the same key, to go on as if never stopped."""

    spins: Tree
    """Configurations. Large Ising ones are stored at a bit a spin; `np.asarray` unpacks them."""
    sweep: UInt32[AnyArray, ""]
    """How many sweeps the chains have made, warm-up included."""
    replicas: Replicas | None = None
    """Under tempering, the ladders and all their replicas."""


def hot_start(model: Model, keys: Key[Array, " chains"]) -> Int[Array, " chains *shape"]:
    """Draw independent uniform configurations."""
    noise = _noise(keys, jnp.arange(model.size, dtype=jnp.uint32))
    sizes = model.cardinalities
    # A lattice's cardinalities are one number seen many times; keep it out of the program.
    limits = np.uint32(sizes[0]) if sizes.strides == (0,) else sizes.astype(np.uint32)[None]
    states = (noise % limits).astype(model.dtype)
    return model.values_of(states).reshape(-1, *model.shape)


def packed_hot_start(model: Model, keys: Key[Array, " chains"]) -> PackedSpins:
    """Draw `hot_start` for an Ising model, a stretch of sites at a time."""
    length = 8 * math.ceil(min(model.size, max(1, _SPINS_AT_ONCE // len(keys))) / 8)
    sites = jnp.arange(length, dtype=jnp.uint32)
    firsts = length * jnp.arange(math.ceil(model.size / length), dtype=jnp.uint32)
    stretches = jax.lax.map(lambda first: pack_bits(_noise(keys, first + sites) % 2 == 1), firsts)
    bits = stretches.swapaxes(0, 1).reshape(len(keys), -1)[:, : math.ceil(model.size / 8)]
    return PackedSpins(bits, model.shape)


def _noise(keys: Key[Array, " chains"], sites: Array) -> UInt32[Array, "chains sites"]:
    return site_words(key_words(keys)[..., None], sites[None])[0]


def chains_in(start: str | ArrayLike | State, model: Model) -> int | None:
    """Count the chains that a given start implies, if it does."""
    if isinstance(start, str):
        return None
    shape = _spins_in(start).shape
    return shape[-len(model.shape) - 1] if len(shape) > len(model.shape) else None


def given_spins(start: str | ArrayLike | State, model: Model, batch: tuple[int, ...]) -> Tree:
    """Check the start and broadcast it to (*batch, *shape). A hot start gives None."""
    if isinstance(start, str):
        if checks.choice("start", start, ("hot", "cold")) == "hot":
            return None
        ordered = np.asarray(1 if isinstance(model, Ising) else 0, model.dtype)
        return np.broadcast_to(ordered, (*batch, *model.shape))
    spins = _spins_in(start)
    if isinstance(spins, PackedSpins):
        if isinstance(model, Ising) and spins.shape == (*batch, *model.shape):
            return spins
        spins = unpacked(spins) if is_traced(spins) else np.asarray(spins)
    meanings = {
        (*batch, *model.shape): "one for each realization, beta and chain",
        (*batch[-2:], *model.shape): "one for each beta and chain",
        (batch[-1], *model.shape): "one for each chain",
        model.shape: "one for all chains",
    }
    checks.shape_among("start", spins, meanings)
    if not is_traced(spins):
        model.check_values("start", np.arange(model.size), spins.reshape(-1, model.size))
    return array_module(spins).broadcast_to(spins.astype(model.dtype), (*batch, *model.shape))


def sweeps_made(start: str | ArrayLike | State) -> AnyArray:
    """Count the sweeps behind a start, whose random bits are used up."""
    if not isinstance(start, State):
        return np.zeros((), np.uint32)
    if np.ndim(start.sweep):
        raise ValueError(
            "start must be the state of one run (use jax.vmap to continue several), "
            f"got sweep counts of shape {np.shape(start.sweep)}"
        )
    if is_traced(start.sweep):
        return start.sweep
    return np.array(
        checks.integer("start.sweep", start.sweep, minimum=0, maximum=2**32 - 1), np.uint32
    )


def _spins_in(start: str | ArrayLike | State) -> Tree:
    spins = start.spins if isinstance(start, State) else start
    if isinstance(spins, PackedSpins):
        return spins
    try:
        spins = array_module(spins).asarray(spins)
    except ValueError:
        raise ValueError("start must be a rectangular array, got a ragged one") from None
    if spins.dtype.kind not in "biuf":
        raise TypeError(
            f'start must be "hot", "cold", a run\'s state or an array of numbers, got {spins.dtype}'
        )
    return spins
