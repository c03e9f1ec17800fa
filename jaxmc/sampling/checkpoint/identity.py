"""What makes a run the same run. Stored files hold these values, so they must never change."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmc.models import Model
from jaxmc.models.fingerprint import digest, fingerprint
from jaxmc.sampling.checkpoint.names import kernel_name
from jaxmc.sampling.checkpoint.probes import respond_alike, responses
from jaxmc.sampling.job import Job, Plan
from jaxmc.sampling.kernel_names import KernelLike
from jaxmc.sampling.packing import packed_on_host

_WORDS = {"model": "another model", "seed": "another key or seed", "start": "another start"}


def identity_of(
    job: Job, plan: Plan, models: Sequence[Model], kernel: KernelLike, observers: list[str]
) -> dict[str, Any]:
    betas = plan.beta[..., 0][0] if job.realizations else plan.beta[..., 0]
    return {
        "model": digest(map(fingerprint, models)),
        "description": models[0].describe(),
        "realizations": job.realizations,
        "seed": digest([job.seed]) if job.realizations else np.asarray(job.seed).tolist(),
        "beta": np.asarray(betas, np.float32).astype(str).astype(float).tolist(),
        "chains": plan.beta.shape[-1],
        "kernel": kernel_name(kernel),
        "rungs": job.ensemble.copies,
        "warmup": plan.warmup,
        "start": _start_digest(job, plan),
        "thin": job.thin,
        "observers": observers,
        "responses": responses(job.observers[1:], models[0]),
    }


def difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """The first thing that tells two runs apart, in words."""
    for name, value in wanted.items():
        if name in ("description", "responses") or stored.get(name) == value:
            continue
        if name == "model":
            return f"{_WORDS[name]} ({stored.get('description')}), or other parameters or evidence"
        return _WORDS.get(name, f"{name}={stored.get(name)}, not {value}")
    each = zip(wanted["observers"], stored.get("responses", ()), wanted["responses"], strict=False)
    for name, then, now in each:
        if not respond_alike(then, now):
            return f"another observer called {name!r}, or one that spans other sweeps"
    return None


def _start_digest(job: Job, plan: Plan) -> str:
    start = plan.start
    if start.spins is None:
        return "hot"
    spins = start.spins
    if job.is_ising:
        bits = packed_on_host(spins, job.model.shape).bits
        spins = np.concatenate(
            [bits[..., :-1], bits[..., -1:] << np.uint8(-job.model.size % 8)], -1
        )
    return digest([start.sweep, spins])
