"""A run's standing as named arrays, and back."""

import math
from typing import Any

import jax
import numpy as np

from jaxmc.sampling.checkpoint.names import array_names
from jaxmc.sampling.job import Job, Plan, Standing
from jaxmc.sampling.packing import PackedSpins, packed_on_host
from jaxmc.sampling.starts import State
from jaxmc.sampling.tempering.warmup import with_ladders


class Misfit(Exception):
    """The arrays are not those of this run. The message follows the file's name."""


def arrays_of(standing: Standing, job: Job) -> dict[str, np.ndarray]:
    state = standing.state
    spins = packed_on_host(state.spins, job.model.shape).bits if job.is_ising else state.spins
    tree = _tree(
        spins, state.sweep, state.replicas, standing.measured, standing.carries, standing.draws
    )
    names = jax.tree.leaves(array_names(tree, job.observers))
    return dict(zip(names, map(np.asarray, jax.tree.leaves(tree)), strict=True))


def standing_from(arrays: dict[str, np.ndarray], job: Job, plan: Plan, carries: Any) -> Standing:
    """`carries` holds the shapes of this run's."""
    batch, model, like = plan.beta.shape, job.model, jax.ShapeDtypeStruct
    spins = like((*batch, *model.shape), model.dtype)
    if job.is_ising:
        spins = like((*batch, math.ceil(model.size / 8)), np.uint8)
    replicas = draws = None
    if job.is_tempered:
        replicas = jax.eval_shape(with_ladders, job, plan.beta, plan.start).replicas
    if job.thin is not None:
        draws = like((*batch, job.draws + 1, *model.shape), model.dtype)
        arrays = arrays | _resized_draws(arrays, len(batch), job.draws + 1)
    expected = _tree(spins, like((), np.uint32), replicas, like((), np.int32), carries, draws)

    def stored(name: str, wanted: Any) -> np.ndarray:
        array = arrays.get(name)
        if array is None or (array.shape, array.dtype) != (wanted.shape, wanted.dtype):
            found = "nothing" if array is None else f"{array.dtype}{list(array.shape)}"
            raise Misfit(
                f"has {found} for {name} where this run has {wanted.dtype}"
                f"{list(wanted.shape)}: its observers, sweeps or precision were different"
            )
        return array

    tree = jax.tree.map(stored, array_names(expected, job.observers), expected)
    done = int(tree["sweep"]) - int(plan.start.sweep)
    if done > plan.warmup + plan.sweeps:
        raise Misfit(f"has measured {done - plan.warmup} sweeps, more than sweeps={plan.sweeps}")
    last = PackedSpins(tree["spins"], model.shape) if job.is_ising else tree["spins"]
    state = State(None if job.is_tempered else last, tree["sweep"], tree["replicas"])
    return Standing(state, tree["measured"], tree["observers"], tree["draws"])


def _resized_draws(arrays: dict[str, np.ndarray], axis: int, slots: int) -> dict[str, np.ndarray]:
    """A run may resume with other `sweeps`, and so with room for more or fewer draws."""
    if "draws" not in arrays or arrays["draws"].ndim <= axis or not arrays["draws"].size:
        return {}
    return {"draws": arrays["draws"].take(np.arange(slots), axis, mode="clip")}


def _tree(spins: Any, sweep: Any, replicas: Any, measured: Any, carries: Any, draws: Any) -> Any:
    return {
        "spins": spins,
        "sweep": sweep,
        "replicas": replicas,
        "measured": measured,
        "observers": tuple(carries),
        "draws": draws,
    }
