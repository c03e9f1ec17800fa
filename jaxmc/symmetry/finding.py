"""From a model and a choice of symmetry to orbits."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from jaxtyping import ArrayLike

from jaxmc.models import Lattice, Model
from jaxmc.models.base import check_model
from jaxmc.models.pairwise import Pairwise
from jaxmc.support import checks
from jaxmc.symmetry.generators import verified_generators
from jaxmc.symmetry.lattice import lattice_orbits
from jaxmc.symmetry.orbits import Orbits, generated_by, singletons
from jaxmc.symmetry.stand_ins import with_stand_ins

Symmetry: TypeAlias = str | ArrayLike | Sequence[Any]


def find_orbits(model: Model, symmetry: Symmetry = "auto") -> Orbits:
    """Group the variables that symmetries of the model and its evidence exchange.

    Args:
        model: any model. Of traced parameters, only what holds for all their values is used.
        symmetry: "none"; or "auto", for the translations, reflections and axis swaps of an Ising
            or Potts lattice that keep its couplings, fields and evidence exactly, and none for
            other models; or a list of permutations, each flat or of the model's shape. A
            permutation p sends variable i to p[i] and leaves the states as they are.

    Raises:
        ValueError: if a permutation is not a symmetry, naming what it fails to keep.
        TypeError: if traced parameters leave that undecided.

    >>> import jaxmc
    >>> find_orbits(jaxmc.ising((3, 3), periodic=False)).index.tolist()
    [0, 1, 0, 1, 2, 1, 0, 1, 0]
    >>> find_orbits(jaxmc.ising_graph([[0, 1], [1, 2]]), [[2, 1, 0]]).size.tolist()
    [2, 1]
    """
    check_model(model)
    if not isinstance(symmetry, str):
        return generated_by(verified_generators(model, symmetry), model.size)
    if checks.choice("symmetry", symmetry, ("auto", "none")) == "none":
        return singletons(model.size)
    return _automatic_orbits(model)


def _automatic_orbits(model: Model) -> Orbits:
    known = with_stand_ins(model)
    if isinstance(known, Pairwise) and isinstance(known.structure, Lattice):
        return lattice_orbits(known, known.structure)
    # Any true subgroup is safe, so the trivial one serves wherever there is no search.
    return singletons(model.size)
