"""A run's chains where they are placed, with the compiled programs that act on them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc.models.pairwise import Pairwise
from jaxmc.sampling import engine, host
from jaxmc.sampling.engine import BLOCK_LENGTH
from jaxmc.sampling.job import Job, Standing
from jaxmc.sampling.placement import Placement, each_unit, once_for_each_unit

_LONG_SWEEP_UPDATES = 2**25
# An update through factor tables costs far more, so fewer of them pay for a thread.
_TABLE_COST = 4


class Workers:
    def __init__(self, job: Job, beta: np.ndarray, placement: Placement) -> None:
        updates = beta.size // job.ensemble.rows * job.ensemble.copies * job.model.size
        count = placement.workers(updates * (1 if isinstance(job.model, Pairwise) else _TABLE_COST))
        self._placement, self._layout = placement, job.layout(beta.shape, count)
        self._units = placement.deal(self._layout.units, count)
        self._job, self._beta = placement.share((job, beta))
        self._observers, self._rank = job.observers, beta.ndim - 1
        self._entries = updates * (job.draws + 1)
        self.updates_each = updates / min(count, self._layout.units)
        self.parts: list[engine.Chains] = []

    def start(self, standing: Standing) -> None:
        given = self._job, self._beta, self._placement.share(standing)
        self.parts = [
            self._once(engine.start_chains, given, units, self._layout) for units in self._units
        ]
        if not standing.carries:
            self.reset_observers()

    def reset_observers(self) -> None:
        # Without its old carries a part looks as it did at the start, and shares that program.
        bare = (dataclasses.replace(part, carries=(), draws=None) for part in self.parts)
        self.parts = [self._once(engine.reset_observers, (self._job,), part) for part in bare]

    def compile(self, stops: list[int]) -> int:
        """Build all the rest now, so that Ctrl-C answers at once. Gives the sweeps of a block.

        A chunk must be able to end after each of `stops` sweeps.
        """
        divisible = all(stop % BLOCK_LENGTH == 0 for stop in stops)
        length = BLOCK_LENGTH if divisible and self.updates_each < _LONG_SWEEP_UPDATES else 1
        part, mesh = self.parts[0], self._placement.mesh
        self._chunk = host.compiled(
            each_unit,
            (self._job, np.int32(1)),
            part,
            function=engine.advance,
            mesh=mesh,
            options=(length,),
        )
        self._standing_of = (
            once_for_each_unit(self._entries)
            .lower((self._job,), part, function=engine.standing_of, mesh=mesh, once_per_unit=True)
            .compile()
        )
        carries = self.carry_shapes()
        entries = sum(leaf.size for leaf in jax.tree.leaves(carries))
        self._conclude = (
            host.jit_one_pass(engine.conclude, entries, ("rank",))
            .lower(self._observers, carries, np.int32(0), rank=self._rank)
            .compile()
        )
        return length

    def carry_shapes(self) -> Any:
        def whole(stacked: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*self._layout.batch, *stacked.shape[2:]), stacked.dtype)

        return jax.tree.map(whole, self.parts[0].carries)

    def advance(self, blocks: int) -> None:
        shared = self._job, np.int32(blocks)
        self.parts = host.map_parts(lambda part: self._chunk(shared, part), self.parts)

    def standing(self) -> Standing:
        """On the host."""
        stacks = [self._standing_of((self._job,), part) for part in self.parts]
        return engine.joined(self._placement.fetch(stacks), self._layout)

    def results(self, standing: Standing) -> tuple[Any, ...]:
        return self._conclude(self._observers, standing.carries, standing.measured)

    def _once(self, function: Any, shared: tuple[Any, ...], part: Any, *options: Any) -> Any:
        program = once_for_each_unit(self._entries)
        return program(shared, part, function=function, mesh=self._placement.mesh, options=options)
