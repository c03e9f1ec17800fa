"""From the `kernel` argument to what the engine advances."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.choice import check_kernel, gibbs_kernel
from jaxmc.kernels.clauses.mc_sat import MCSat
from jaxmc.kernels.cluster import SwendsenWang
from jaxmc.kernels.metropolis import metropolis_kernel
from jaxmc.models import Model
from jaxmc.sampling.ensemble import Ensemble
from jaxmc.sampling.tempering.options import Tempering
from jaxmc.sampling.tempering.swaps import Ladders
from jaxmc.support import checks

_BUILDERS: dict[str, Callable[[Model], Kernel]] = {
    "gibbs": gibbs_kernel,
    "metropolis": metropolis_kernel,
    "cluster": SwendsenWang.for_model,
    "mc-sat": MCSat.for_model,
}
KERNELS = (*_BUILDERS, "tempering")

KernelLike = str | Kernel | type[Kernel] | Tempering


def checked_kernel(kernel: Any) -> KernelLike:
    """With "tempering" spelt out as `Tempering()`."""
    if isinstance(kernel, Tempering):
        if isinstance(checked_kernel(kernel.kernel), Tempering):
            raise ValueError("the kernel of Tempering moves one replica, so it cannot be tempering")
        return kernel
    if issubclass(kernel if isinstance(kernel, type) else type(kernel), Kernel):
        return kernel
    name = checks.choice("kernel, unless it is a jaxmc.Kernel,", kernel, KERNELS)
    return Tempering() if name == "tempering" else name


def ensemble_for(kernel: KernelLike, models: Sequence[Model], betas: int) -> Ensemble:
    if not isinstance(kernel, Tempering):
        return Ensemble(_common_kernel(kernel, models))
    inner, rungs = _common_kernel(kernel.kernel, models), kernel.rungs_for(models[0], betas)
    return Ladders(inner, np.float64(kernel.hottest), rungs, betas)


def _common_kernel(kernel: Any, models: Sequence[Model]) -> Kernel:
    """Where the couplings' values suggest different kernels, the one that suits them all."""
    built = [_build(kernel, model) for model in models]
    first, *others = {jax.tree.structure(each): each for each in built}.values()
    if not others:
        return first
    for candidate in first, *others:
        with contextlib.suppress(ValueError):
            for model in models:
                check_kernel(candidate, model)
            return candidate
    raise ValueError("model must list realizations that one kernel can sample")


def _build(kernel: Any, model: Model) -> Kernel:
    if isinstance(kernel, Kernel):
        return check_kernel(kernel, model)
    return _BUILDERS[kernel](model) if isinstance(kernel, str) else kernel.for_model(model)
