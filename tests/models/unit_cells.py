"""Models on unit-cell lattices, with a different coupling on every bond and field on every site."""

import functools

import numpy as np

import jaxmc
from jaxmc.models.unit_cell import unit_cell


def disordered(lattice, shape, periodic=True, *, states=None, second=False, evidence=None):
    """An Ising model, or with `states` a Potts model."""
    rng, cell = np.random.default_rng(3), unit_cell(lattice, len(shape))
    sites = shape if len(cell.sites) == 1 else (*shape, 2)
    build = functools.partial(jaxmc.potts, states=states) if states else jaxmc.ising
    return build(
        shape,
        coupling=rng.normal(0, 0.5, (len(cell.nearest), *shape)),
        field=rng.normal(0, 0.5, (*sites, states) if states else sites),
        periodic=periodic,
        lattice=lattice,
        next_nearest=rng.normal(0, 0.3, (len(cell.next_nearest), *shape)) if second else None,
        evidence=evidence,
    )
