"""What is known of the marginals without sampling.

The arguments of `marginals` that only a sampler reads.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmc.models import FactorGraph, Model
from jaxmc.montecarlo.cutset import CutsetGibbs
from jaxmc.runtime.sharding import placement_for
from jaxmc.sampling.irreducibility import supported_states
from jaxmc.sampling.sampler import chain_count
from jaxmc.sampling.state import given_spins
from jaxmc.sampling.tempering import Tempering, checked_kernel
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.support.errors import warn
from jaxmc.support.pytree import array_module, is_traced


def possible_states(model: Model) -> Bool[Any, "variables max_states"]:
    """False for padding, and for states that the evidence rules out, or concrete zeros in turn."""
    states = np.arange(model.max_states)[None]
    possible = states < model.cardinalities[:, None]
    if isinstance(model, FactorGraph) and not is_traced(model):
        supported = supported_states(model.factors())
        possible[:, : supported.shape[1]] &= supported
        if not np.delete(possible, model.observed, axis=0).any(axis=1).all():
            raise ValueError(impossibility(model))
    model._rule_out(possible)
    held = states == model.observed_states[:, None]
    if is_traced(held):
        return array_module(held).asarray(possible).at[model.observed].set(held)
    possible[model.observed] = held
    return possible


def impossibility(model: Model) -> str:
    if model.evidence is None:
        return "model forbids every configuration, so it has no marginals"
    return (
        "the evidence is impossible: the model forbids every configuration that agrees with it, "
        "so there are no marginals"
    )


class SamplingOptions(NamedTuple):
    """Keywords of `sample`."""

    chains: int | None
    sweeps: int
    warmup: int | None
    start: Any
    kernel: Any
    mesh: Any
    time_limit: float | None
    progress: bool | None

    @property
    def starts_hot(self) -> bool:
        return isinstance(self.start, str) and self.start == "hot"

    @property
    def method(self) -> str:
        """What the result calls the sampler. A kernel of the user's own counts as Gibbs."""
        if isinstance(self.kernel, Tempering):
            return "tempering"
        if isinstance(self.kernel, CutsetGibbs):
            return "cutset"
        return self.kernel if isinstance(self.kernel, str) else "gibbs"

    @property
    def has_default_kernel(self) -> bool:
        return isinstance(self.kernel, str) and self.kernel == "gibbs"

    def for_method(
        self, method: str, model: Model, cutset: Any, deadline: Deadline = NEVER
    ) -> "SamplingOptions":
        """Choose the method's kernel, or leave Gibbs if no cutset is planned in time."""
        if method == "tempering" and self.method != method:
            return self._replace(kernel=Tempering(kernel=self.kernel))
        if method in ("mc-sat", "cutset") and not self.has_default_kernel and self.method != method:
            raise ValueError(f'method="{method}" takes no other kernel, got {self.kernel!r}')
        if method == "cutset":
            try:
                kernel = CutsetGibbs.until(deadline, model, _as_mask(model, cutset))
            except OutOfTime:
                warn(
                    "time_limit cut the planning of a cutset short, so Gibbs runs instead; raise it"
                )
                return self
            return self._replace(kernel=kernel)
        return self._replace(kernel="mc-sat") if method == "mc-sat" else self

    def chain_count(self, model: Model) -> int:
        return chain_count(self.chains, self.start, model)

    def check(self, model: Model, betas: Any) -> None:
        """Refuse what `sample` would, whatever the method, so a slip shows on small models too."""
        given_spins(self.start, model, (*betas.shape, self.chain_count(model)))
        checks.integer("sweeps", self.sweeps)
        if self.warmup is not None:
            checks.integer("warmup", self.warmup, minimum=0)
        if self.time_limit is not None:
            checks.positive("time_limit", self.time_limit)
        checked_kernel(self.kernel)
        placement_for(self.mesh)


def _as_mask(model: Model, cutset: Any) -> np.ndarray | None:
    if cutset is None:
        return None
    if isinstance(cutset, str) or not np.iterable(cutset):
        raise TypeError(f"cutset must be a list of variables, got {cutset!r}")
    mask = np.zeros(model.size, bool)
    mask[[model.index(variable) for variable in cutset]] = True
    return mask
