"""Whether a mesh shares out a run's chains, or cuts its lattice."""

import dataclasses
from typing import Any

from jaxmc.kernels.strips import LATTICE_AXIS, Strips
from jaxmc.sampling.job import Job
from jaxmc.sampling.placement import Placement, checked_mesh, placement_for

# Narrower strips spend more on their halos than they save.
_FEWEST_SITES_PER_STRIP = 2**18


def spread(job: Job, batch: tuple[int, ...], mesh: Any) -> tuple[Job, Placement]:
    """An axis named "lattice" cuts the lattice. So do devices that the chains would leave idle."""
    if checked_mesh(mesh) is None:
        return job, Placement()
    kernel = job.ensemble.kernel
    if LATTICE_AXIS in mesh.axis_names:
        strips = mesh.shape[LATTICE_AXIS]
        if strips > 1 and (obstacle := Strips.obstacle(kernel, strips)):
            raise ValueError(
                f'mesh has an axis "{LATTICE_AXIS}" of {strips} devices, over which the '
                f"{job.model.describe()} cannot be split: {obstacle}"
            )
    else:
        spare = mesh.size // job.layout(batch, mesh.size).units
        most = min(spare, job.model.size // _FEWEST_SITES_PER_STRIP)
        counts = (count for count in range(most, 1, -1) if mesh.size % count == 0)
        strips = next((count for count in counts if not Strips.obstacle(kernel, count)), 1)
    if strips > 1:
        ensemble = dataclasses.replace(job.ensemble, kernel=Strips(kernel, strips))
        job = dataclasses.replace(job, ensemble=ensemble)
    return job, placement_for(mesh, strips)
