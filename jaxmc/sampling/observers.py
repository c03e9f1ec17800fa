"""The observer protocol."""

import abc
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Float, Int

from jaxmc.support.pytree import PyTree


class Snapshot(NamedTuple):
    """One chain after one sweep. What no observer reads is never computed."""

    spins: Int[Array, "*shape"]
    energy: Float[Array, ""]
    """The total energy."""
    magnetization: Float[Array, ""] | None
    beta: Float[Array, ""]
    sweep: Int[Array, ""]
    """How many measured sweeps came before this one."""
    partner: Int[Array, "*shape"] | None = None
    """For an observer that `needs_partner`: chains 2k and 2k + 1 see each other's spins."""


class Observer(PyTree, abc.ABC):
    """A fold over the sweeps of one chain. A subclass is a frozen dataclass and a pytree.

    Its methods are pure functions that run under `jit`; the driver maps them over chains.
    """

    needs_partner: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, snapshot: Snapshot) -> Any:
        """The empty carry, given the chain as warm-up left it."""

    @abc.abstractmethod
    def update(self, carry: Any, snapshot: Snapshot) -> Any:
        """The carry after one more sweep, with the same shapes and types."""

    def result(self, carry: Any, sweeps: Int[Array, ""]) -> Any:
        """What to report for one beta, from the carries stacked along a leading axis of chains."""
        return carry

    def problems(self, result: Any) -> Any:
        """The bits that one beta's result adds to `run.problems`."""
        return 0
