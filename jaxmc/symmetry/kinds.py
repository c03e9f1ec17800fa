"""What the search for symmetries needs from each kind of model: one class and one row for each.

`ModelKind` reads only factor tables, so it serves any model. The others use what is cheaper or
finds more: couplings, a lattice's rigid motions, or a Markov logic network's renamings. Traced
parameters are replaced by generic values, whose symmetries hold for every value.
"""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Hashable, Iterator
from typing import ClassVar, Generic, TypeVar, cast

import jax
import numpy as np

from jaxmc.models import FactorBlock, Graph, Lattice, MarkovLogic, Model, UnitCellLattice
from jaxmc.models.factors import condition, merge_blocks
from jaxmc.models.pairwise import Pairwise
from jaxmc.support.deadline import Deadline, OutOfTime
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry.automorphisms import SearchSize, automorphism_group
from jaxmc.symmetry.lattice import lattice_generators, lattice_orbits, unit_cell_group
from jaxmc.symmetry.orbits import Group, Permutation, joined, trivial, unsearched
from jaxmc.symmetry.renaming import renaming_group
from jaxmc.symmetry.verify import (
    broken_formula,
    check_keeps_energy,
    evidence_labels,
    has_small_tables,
    transposed,
    with_generic_weights,
)

_Model = TypeVar("_Model", bound=Model)
# A lattice's own motions are most of its group, so only a quick search for the rest is worthwhile.
_MOST_SEARCHED_SITES = 2**14


class ModelKind(Generic[_Model]):
    """A model seen through its factor tables, with generic values for what is traced."""

    _pairs_are_bonds: ClassVar[bool] = False

    def __init__(self, model: _Model) -> None:
        self.model = self._with_generic_values(model)

    @property
    def has_traced_energy(self) -> bool:
        """Tell whether the symmetries depend on traced values that have no generic substitute."""
        return is_traced(dataclasses.replace(self.model, evidence=None))

    def group(self, deadline: Deadline) -> Group:
        """Find the largest group that can be found quickly."""
        refusal = self._size().refusal()
        return trivial(self.model.size, refusal) if refusal else self._cached_search(deadline)

    def evidence_labels(self) -> np.ndarray:
        return evidence_labels(self.model)

    def check_keeps_energy(self, name: str, permutation: np.ndarray) -> None:
        check_keeps_energy(name, permutation, self._stored_blocks, self._pairs_are_bonds)

    def _with_generic_values(self, model: _Model) -> _Model:
        return model

    def _size(self) -> SearchSize:
        blocks = self.model.factor_blocks()
        arguments = sum(block.scopes.size for block in blocks)
        return SearchSize(
            self.model.size, arguments, sum(block.log_tables.size for block in blocks)
        )

    def _blocks(self) -> Iterator[FactorBlock]:
        """Yield the factors in float64, in blocks that any symmetry maps to themselves."""
        model, nothing = self.model, np.zeros(0, np.int32)
        yield from merge_blocks(
            transposed(block, np.argsort(block.log_tables.shape[1:], kind="stable"))
            for block in condition(
                model.cardinalities, model.factor_blocks(), nothing, nothing
            ).blocks
        )

    @functools.cached_property
    def _stored_blocks(self) -> tuple[FactorBlock, ...]:
        return tuple(self._blocks())

    def _cached_search(self, deadline: Deadline, known_orbits: int | None = None) -> Group:
        """Search once for all the models with equal structure, parameters and evidence."""
        evidence, bare = self.evidence_labels(), dataclasses.replace(self.model, evidence=None)
        leaves, structure = jax.tree.flatten(bare)
        contents = tuple(
            (array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest())
            for array in map(np.asarray, [*leaves, evidence])
        )
        if finished := _finished_search((structure, contents, known_orbits)):
            return finished[0]
        group = type(self)(bare)._search(evidence, known_orbits or bare.size, deadline)
        for shared in jax.tree.leaves(group.orbits):
            shared.setflags(write=False)
        if not group.is_cut_short:
            finished.append(group)
        return group

    def _search(self, evidence: np.ndarray, known_orbits: int, deadline: Deadline) -> Group:
        model = self.model
        if self._size().longest_step > deadline.with_grace().left():
            return unsearched(model.size)
        try:
            return automorphism_group(
                model.cardinalities, evidence, self._blocks(), known_orbits, deadline
            )
        except OutOfTime:
            return unsearched(model.size)


class _GraphKind(ModelKind[Pairwise]):
    """An Ising or Potts model. A bond's table is its coupling times one symmetric matrix."""

    _pairs_are_bonds = True

    def _with_generic_values(self, model: Pairwise) -> Pairwise:
        if is_traced(model.coupling) and model.coupling.ndim == 0:
            model = dataclasses.replace(model, coupling=np.ones(()))
        if is_traced(model.field) and model.site_tables().ndim == 1:
            model = dataclasses.replace(model, field=np.zeros(model.field.shape))
        return model

    def _size(self) -> SearchSize:
        model = self.model
        return SearchSize(model.size, 2 * model.structure.bond_count, model.size * model.max_states)

    def _blocks(self) -> Iterator[FactorBlock]:
        model, sites = self.model, np.arange(self.model.size)[:, None]
        fields = np.broadcast_to(model.site_tables(), (*model.shape, model.max_states))
        yield FactorBlock(sites, fields.reshape(model.size, -1).astype(np.float64))
        couplings = np.asarray(model.edge_couplings(), np.float64).reshape(-1, 1, 1)
        yield FactorBlock(model.structure.edge_list(), couplings)


class _LatticeKind(_GraphKind):
    def group(self, deadline: Deadline) -> Group:
        model, lattice = self.model, cast(Lattice, self.model.structure)
        return Group(
            lattice_orbits(model, lattice, deadline),
            lambda: map(Permutation.of, lattice_generators(model, lattice)),
            "translations, reflections and rotations of the lattice",
        )


class _UnitCellKind(_GraphKind):
    def group(self, deadline: Deadline) -> Group:
        motions = unit_cell_group(self.model, cast(UnitCellLattice, self.model.structure))
        if motions.orbits.count == 1:
            return motions
        if self.model.size > _MOST_SEARCHED_SITES or self._size().refusal():
            return dataclasses.replace(motions, note="the lattice is too large to search for more")
        return _together(motions, self._cached_search(deadline, motions.orbits.count))

    def _with_generic_values(self, model: Pairwise) -> Pairwise:
        """Replace also one traced coupling for each kind of bond, by values that all differ."""
        shape = np.shape(model.coupling)
        if is_traced(model.coupling) and set(shape[1:]) == {1}:
            coupling = np.random.default_rng(0).uniform(1, 2, shape)
            model = dataclasses.replace(model, coupling=coupling)
        return super()._with_generic_values(model)


class _LogicKind(ModelKind[MarkovLogic]):
    def group(self, deadline: Deadline) -> Group:
        return _LogicKind(with_generic_weights(self.model))._cached_search(deadline)

    def evidence_labels(self) -> np.ndarray:
        labels = super().evidence_labels()
        if is_traced(self.model.evidence):  # The evidence that it was grounded with is structure.
            variables, states = self.model.structure.fixed.array.T
            labels[variables] = states
        return labels

    def check_keeps_energy(self, name: str, permutation: np.ndarray) -> None:
        """Compare the ground formulas, and then the tables, where unlike formulas may cancel."""
        if not (broken := broken_formula(permutation, self.model)):
            return
        if not has_small_tables(self.model):
            raise ValueError(
                f"{name} must keep the ground formulas, "
                f"but it sends {broken} to none of that formula"
            )
        super().check_keeps_energy(name, permutation)

    def _with_generic_values(self, model: MarkovLogic) -> MarkovLogic:
        return with_generic_weights(model) if is_traced(model.weights) else model

    def _search(self, evidence: np.ndarray, known_orbits: int, deadline: Deadline) -> Group:
        deadline.spend(self.model.size)
        renamings = renaming_group(self.model.structure, evidence)
        if not has_small_tables(self.model):
            return dataclasses.replace(
                renamings, note="the grounding is too large to search for more"
            )
        return _together(renamings, super()._search(evidence, renamings.orbits.count, deadline))


# The first row that matches the model, or the structure of a pairwise model, is used.
_KINDS: dict[type, type[ModelKind]] = {
    Lattice: _LatticeKind,
    UnitCellLattice: _UnitCellKind,
    Graph: _GraphKind,
    MarkovLogic: _LogicKind,
    Model: ModelKind,
}


def kind_of(model: Model) -> ModelKind:
    """Wrap the model in its kind. No other place in this package tests a model's type."""
    subject = model.structure if isinstance(model, Pairwise) else model
    return next(kind for match, kind in _KINDS.items() if isinstance(subject, match))(model)


@functools.lru_cache(maxsize=4)
def _finished_search(identity: Hashable) -> list[Group]:
    """Return the cache entry for a model's group, which is empty until a search has finished."""
    return []


def _together(known: Group, found: Group) -> Group:
    """Return the group that two groups generate, or `known` if the other merges no orbits."""
    orbits = joined(known.orbits, found.orbits)
    if orbits.count == known.orbits.count:
        return dataclasses.replace(known, note=found.note, is_cut_short=found.is_cut_short)
    return Group(
        orbits,
        lambda: itertools.chain(known.generators(), found.generators()),
        f"{known.source}, and {found.source}",
        found.note,
        known.exchangeable,
        found.is_cut_short,
    )
