"""The observers that estimate marginals from any stream of draws, and the result they give."""

import dataclasses
from typing import Any

import numpy as np

from jaxmc.marginal.certainty import possible_states
from jaxmc.marginal.conditionals import Conditionals
from jaxmc.marginal.frequencies import frequency_observer
from jaxmc.marginal.joint import JointFrequencies, Tuples, labelled, possible_entries
from jaxmc.marginal.labels import Labels
from jaxmc.marginal.result import Marginals
from jaxmc.marginal.smoothing import ConditionalFrequencies
from jaxmc.marginal.summary import Findings, JointEntries, summarise
from jaxmc.models import Model
from jaxmc.sampling import Observer
from jaxmc.support.deadline import NEVER, Deadline
from jaxmc.support.pytree import with_fresh_views
from jaxmc.symmetry import Orbits
from jaxmc.symmetry.orbits import Group
from jaxmc.symmetry.tuples import tuple_orbits_until


@dataclasses.dataclass(frozen=True)
class Estimator:
    """Each of `observers` gives `Frequencies`.

    States are counted even under conditional averaging, since a stuck chain's conditionals look
    like a perfect estimate.
    """

    model: Model
    labels: Labels
    orbits: Orbits
    possible: Any
    tuples: Tuples
    joint: list[JointEntries]
    observers: dict[str, Observer]

    @classmethod
    def of(
        cls,
        model: Model,
        group: Group,
        labels: Labels,
        tuples: Tuples,
        conditionals: Conditionals | None,
        deadline: Deadline = NEVER,
    ) -> "Estimator":
        model = with_fresh_views(model)
        orbits, possible = group.orbits, possible_states(model)
        observers = {"counts": frequency_observer(model, orbits)}
        # Weakly ordered phases differ little at any one site, but plainly over all of them.
        # Orbits nearly as large as the kinds show that by themselves.
        if (kinds := _kinds(model)) and 2 * kinds.count < orbits.count:
            observers["overall"] = frequency_observer(model, kinds)
        if conditionals is not None:
            observers["conditionals"] = ConditionalFrequencies(
                model, conditionals, possible, orbits
            )
        joint = []
        if tuples:
            found = tuple(tuple_orbits_until(deadline, model, tuples, group))
            observers["joint"] = JointFrequencies(model, found)
            joint = [
                JointEntries(possible_entries(model, each, possible), 1.0 * orbit.size)
                for each, orbit in zip(tuples, found, strict=True)
            ]
        return cls(model, labels, orbits, possible, tuples, joint, observers)

    def assemble(self, findings: Findings, chains: int, **facts: Any) -> Marginals:
        """`facts` are the fields of `Marginals` that describe the run."""
        possible = self.possible.reshape(*self.model.shape, -1)
        arrays = summarise(findings, self.orbits, possible, self.joint, chains)
        tables = zip(self.tuples, arrays.pop("joint"), strict=True)
        return Marginals(
            **arrays,
            **facts,
            joint=tuple(labelled(self.labels, each, *table) for each, table in tables),
            orbits=self.orbits.count,
            _labels=self.labels,
        )


def checked_flag(conditional: Any) -> bool:
    if not isinstance(conditional, bool | np.bool_):
        raise TypeError(f"conditional must be True or False, got {conditional!r}")
    return bool(conditional)


def _kinds(model: Model) -> Orbits | None:
    """Variables that play one part: all spins, or the atoms of each predicate."""
    if (kinds := model._kind_sizes()) is None:
        return None
    sizes = [size for size in kinds if size]
    index = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    return Orbits(index, np.array(sizes, np.int32), len(sizes))
