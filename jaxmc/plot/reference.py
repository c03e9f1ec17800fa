"""The exact curve of an observable, for the models that have one."""

from typing import NamedTuple

import numpy as np

from jaxmc.exact import enumerate_configurations, ising_torus
from jaxmc.exact.ordering import is_free
from jaxmc.models import Ising, Model
from jaxmc.models.lattice import Lattice
from jaxmc.models.pairwise import Pairwise

_MOST_BITS, _MOST_VARIABLES = 16, 256


class Reference(NamedTuple):
    label: str
    values: np.ndarray


def exact_curve(model: Model, quantity: str, betas: np.ndarray) -> Reference | None:
    """The model's own curve if it is known, and else the infinite lattice's."""
    for solve in (_enumerated, _ring, _torus):
        if quantity in (curves := solve(model, betas)):
            return Reference("exact", curves[quantity])
    if quantity == "abs_magnetization" and (coupling := _square_coupling(model)) is not None:
        return Reference("infinite lattice (Onsager, Yang)", _spontaneous(betas * coupling))
    return None


def _enumerated(model: Model, betas: np.ndarray) -> dict[str, np.ndarray]:
    size = model.size
    if size > _MOST_VARIABLES or np.log2(model.cardinalities[is_free(model)]).sum() > _MOST_BITS:
        return {}
    states = enumerate_configurations(model, 0.0)
    allowed = np.isfinite(states.energies)
    if not allowed.any():
        return {}
    energies = states.energies[allowed]
    logs = -np.outer(betas, energies)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)

    def variance(values: np.ndarray) -> np.ndarray:
        return np.sum(weights * (values - (weights @ values)[:, None]) ** 2, axis=1)

    heat_capacity = betas**2 * variance(energies) / size
    curves = {"energy": weights @ energies / size, "heat_capacity": heat_capacity}
    if (signed := model.magnetization(states.configurations[allowed])) is None:
        return curves
    order = np.abs(np.asarray(signed, np.float64))
    with np.errstate(invalid="ignore"):
        binder = 1 - weights @ order**4 / (3 * (weights @ order**2) ** 2)
    susceptibility = betas * size * variance(order)
    return curves | {
        "abs_magnetization": weights @ order,
        "susceptibility": susceptibility,
        "binder": binder,
    }


def _ring(model: Model, betas: np.ndarray) -> dict[str, np.ndarray]:
    """By differences of log Z, which is the trace of a power of the transfer matrix."""
    if not (isinstance(model, Pairwise) and _is_uniform(model, dimensions=1)):
        return {}
    if not all(model.structure.periodic):  # type: ignore[union-attr]
        return {}
    site = model.site_tables()
    bond = np.where(np.eye(model.max_states, dtype=bool), 1.0, model.unlike_bond) * model.coupling
    gain = bond + (site[:, None] + site[None]) / 2

    def log_z_per_site(beta: np.ndarray) -> np.ndarray:
        logs = beta[:, None, None] * gain
        peak = logs.max(axis=(1, 2))
        roots = np.linalg.eigvalsh(np.exp(logs - peak[:, None, None]))
        total = np.sum((roots / roots[:, -1:]) ** model.size, axis=1)
        # An odd antiferromagnetic ring's two terms cancel when it is very cold.
        total = np.where(total > 1e-5, total, np.nan)
        return peak + np.log(roots[:, -1]) + np.log(total) / model.size

    step = 1e-3 / (np.abs(gain).max() or 1)
    below, at, above = (log_z_per_site(betas + shift) for shift in (-step, 0, step))
    return {
        "energy": (below - above) / (2 * step),
        "heat_capacity": betas**2 * (below - 2 * at + above) / step**2,
    }


def _torus(model: Model, betas: np.ndarray) -> dict[str, np.ndarray]:
    coupling = _square_coupling(model)
    if coupling is None or not all(model.structure.periodic):  # type: ignore[attr-defined]
        return {}
    try:
        solution = ising_torus(model.shape, betas, coupling)
    except ValueError:  # Frustrated, or too long.
        return {}
    return {"energy": solution.energy, "heat_capacity": solution.heat_capacity}


def _spontaneous(strength: np.ndarray) -> np.ndarray:
    sinh = np.sinh(2 * np.clip(strength, 0, 20))
    return (1 - np.maximum(sinh, 1) ** -4) ** (1 / 8)


def _square_coupling(model: Model) -> float | None:
    """J, for the uniform zero-field Ising model on a square lattice."""
    if isinstance(model, Ising) and _is_uniform(model, dimensions=2) and not model.field:
        return float(model.coupling)
    return None


def _is_uniform(model: Pairwise, dimensions: int) -> bool:
    return (
        isinstance(model.structure, Lattice)
        and len(model.structure.bonded_axes) == len(model.shape) == dimensions
        and model.evidence is None
        and np.ndim(model.coupling) == 0
        and np.ndim(model.site_tables()) == 1
    )
