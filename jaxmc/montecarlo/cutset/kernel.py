"""Blocked Gibbs sampling whose last block is everything outside a cutset."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from jaxmc.exact.interactions import is_free
from jaxmc.kernels.base import Kernel
from jaxmc.kernels.factor_graph import FactorGraphGibbs
from jaxmc.models import Model
from jaxmc.models.conditioning import temper
from jaxmc.montecarlo.cutset.block import Block, flat_entries
from jaxmc.montecarlo.cutset.choice import cut_sparing
from jaxmc.sampling.irreducibility import knots_of
from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import static

# What each zero costs a chain that has yet to find an allowed configuration, beyond the log of the
# number of configurations that could outvote it.
_VIOLATION_PENALTY = 12.0


class CutsetGibbs(Kernel):
    """Moves the cutset, and then draws the rest exactly.

    The cutset moves within a narrow block of its own, together with as many other variables as
    fit. Any of it that does not fit there is left to single-site updates. It is planned from the
    model's zeros as well as its structure, so it serves that one model.
    """

    singly: FactorGraphGibbs | None
    around_cutset: Block | None
    rest: Block | None
    is_irreducible: bool = static()

    @classmethod
    def for_model(cls, model: Model, cutset: Bool[np.ndarray, " variables"] | None = None) -> Self:
        return cls.until(NEVER, model, cutset)

    @classmethod
    def until(
        cls, deadline: Deadline, model: Model, cutset: Bool[np.ndarray, " variables"] | None
    ) -> Self:
        """Do what `for_model` does, or raise `OutOfTime`."""
        free, knots = is_free(model), knots_of(model)
        if cutset is None:
            cutset = cut_sparing(model, np.zeros_like(free), deadline=deadline)
        cutset, rest = free & cutset, free & ~cutset
        around = free & ~_cut_around(model, cutset, knots, deadline) if cutset.any() else cutset
        try:
            blocks = [
                Block.of(model, each, deadline) if each.any() else None for each in (around, rest)
            ]
        except IntractableError as error:
            raise IntractableError(
                f"the {rest.sum()} variables outside the cutset are too many, or too tightly "
                "linked, to integrate exactly at every sweep; enlarge the cutset, or use "
                'method="gibbs"'
            ) from error
        in_neither = np.intersect1d(knots[free & ~around], knots[cutset])
        singly = FactorGraphGibbs.for_model(model) if (cutset & ~around).any() else None
        return cls(singly, blocks[0], blocks[1], is_irreducible=not (in_neither >= 0).any())

    @property
    def crosses_zeros(self) -> bool:
        return self.is_irreducible

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> Any:
        return model, beta, flat_entries(model), self.singly and self.singly.prepare(model, beta)

    def sweep(
        self, keys: Key[Array, " chains"], parameters: Any, spins: Int[Array, " chains *shape"]
    ) -> Int[Array, " chains *shape"]:
        model, betas, entries, single_site = parameters
        single_keys, *block_keys = jax.vmap(lambda key: jax.random.split(key, 3), 0, 1)(keys)
        if self.singly is not None:
            state = self.singly.sweep(single_keys, single_site, self.singly.encode(model, spins))
            spins = self.singly.decode(model, state)
        for block, each in zip((self.around_cutset, self.rest), block_keys, strict=True):
            if block is not None:
                spins = jax.vmap(_redraw, (None, None, None, 0, 0, 0))(
                    block, model, entries, each, betas, spins
                )
        return spins


def _cut_around(
    model: Model, cutset: np.ndarray, knots: np.ndarray, deadline: Deadline
) -> np.ndarray:
    """A second cutset that spares the first, and if it can, the knots that the first splits."""
    split = (knots >= 0) & np.isin(knots, knots[cutset])
    second = cut_sparing(model, cutset | split, deadline=deadline)
    return cut_sparing(model, cutset, deadline=deadline) if (second & split).any() else second


def _redraw(block: Block, model: Model, entries: Array, key: Array, beta: Any, spins: Any) -> Array:
    """A chain inside the support never leaves it; one outside heeds the zeros alone."""
    states = model.states_of(spins.reshape(-1).astype(jnp.int32))
    slices = block.slices(entries, states)
    penalty = _VIOLATION_PENALTY + len(block.variables) * math.log(model.max_states)
    searching = jnp.where(jnp.isneginf(slices), -penalty, 0.0)
    slices = jnp.where(model.energy(spins) < jnp.inf, temper(slices, beta), searching)
    drawn = model.values_of(block.redrawn(key, slices, states))
    return drawn.astype(spins.dtype).reshape(spins.shape)
