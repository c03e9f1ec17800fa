"""A self-test of the present device: every kernel against exact answers, and the speed.

Each check is a number of standard errors between a sampled value and the exact one. The keys are
fixed, and a right result would pass the limit by chance about once in 10,000 reports at most.
"""

import contextlib
import dataclasses
import functools
import itertools
import os
import platform
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.exact import eliminate, enumerate_configurations, ising_torus
from jaxmc.kernels.base import Kernel
from jaxmc.kernels.packed_gibbs import PackedGibbs
from jaxmc.kernels.select import KERNELS, first_accepted
from jaxmc.models import Model, ising, ising_graph, potts
from jaxmc.partition import log_partition
from jaxmc.runtime.loop import run_sweeps
from jaxmc.sampling import sample
from jaxmc.sampling.chains import IndependentChains
from jaxmc.sampling.state import State
from jaxmc.support.platforms import on_cpu
from jaxmc.support.results import Json
from jaxmc.support.xla import compile_in_background, outermost_jit

MOST_ERRORS_APART = 5.5
_BETA, _CHAINS, _SWEEPS = 0.6, 2**13, 50
_TORUS_BETA, _TORUS_CHAINS = 0.3, 32
_SPEED_SECONDS = 2.0

Verdict: TypeAlias = tuple[bool, str]
_Named: TypeAlias = tuple[str, Callable[[], Verdict]]


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


@dataclasses.dataclass
class Report:
    """What `examine` found. `notes` are warnings, which do not fail it."""

    device: str
    versions: dict[str, str]
    notes: list[str]
    checks: list[Check] = dataclasses.field(default_factory=list)
    updates_per_ns: float | None = None

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def to_dict(self) -> dict[str, Json]:
        checks = [check._asdict() for check in self.checks]
        return {**vars(self), "passed": self.passed, "checks": checks}

    def __str__(self) -> str:
        width, failures = (
            max(len(x.name) for x in self.checks),
            sum(not x.passed for x in self.checks),
        )
        lines = [", ".join(map(" ".join, self.versions.items())), f"device: {self.device}", ""]
        for name, passed, detail in self.checks:
            lines.append(f"{'ok' if passed else 'FAILED':6}  {name:{width}}  {detail}")
        verdict = f"All {len(self.checks)} checks passed."
        if failures:
            verdict = (
                f"{failures} of {len(self.checks)} checks failed, so do not trust results from"
            )
            verdict += " this device. Please paste this report into a bug report."
        return "\n".join([*lines, "", verdict, *(f"note: {note}" for note in self.notes)])


def examine(on_start: Callable[[str], None] = lambda name: None) -> Report:
    """Run every check. One that raises has failed, and the others still run."""
    versions = {name: metadata.version(name) for name in ("jaxmc", "jax", "jaxlib", "numpy")}
    versions |= {"Python": platform.python_version(), platform.system(): platform.machine()}
    try:
        devices = jax.devices()
    except Exception as error:  # JAX raises several kinds when it cannot start a backend.
        return Report("none", versions, _gpu_notes(), [Check("JAX starts", *_failure(error))])
    device = f"{len(devices)} x {devices[0].device_kind} ({devices[0].platform})"
    report = Report(device, versions, _gpu_notes() if devices[0].platform == "cpu" else [])
    verbs = ((name, functools.partial(check, report)) for name, check in _VERB_CHECKS.items())
    checks: Iterator[_Named] = itertools.chain(_kernel_checks(), verbs)
    for name, check in checks:
        on_start(name)
        try:
            report.checks.append(Check(name, *check()))
        except Exception as error:
            report.checks.append(Check(name, *_failure(error)))
    return report


def _small_models() -> list[Model]:
    """List models of which every built-in kernel takes one. They have frustration and evidence."""
    random = np.random.default_rng(0)
    signs, edges = random.choice([-0.5, 0.5], (2, 4, 2)), itertools.product(range(3), range(3, 7))
    return [
        ising((4, 2), signs, 0.3, evidence={0: 1}),
        ising_graph(np.array([*edges]), random.normal(0, 0.6, 12), random.normal(0, 0.5, 7)),
        ising((3, 3), 0.3, 0.2, lattice="triangular", evidence={4: -1}),
    ]


def _other_packed_models() -> dict[str, Model]:
    """List a model for each of the packed kernel's other paths."""
    edges = np.array([(0, 1), (1, 2), (2, 0), (2, 3)])
    return {
        "graph": ising_graph(edges, np.array([0.5, -0.5, 0.5, 0.5]), 0.2),
        "triangular": _small_models()[-1],
        "Potts": potts(6, 3, 0.8, np.array([0, 0.3, -0.2])),
    }


def _kernel_checks() -> Iterator[_Named]:
    """Yield each check once the next has been traced, since compiling needs no Python."""
    small = _small_models()
    cases = [(row.kernel.__name__, row.kernel, small) for row in KERNELS]
    cases += [(f"PackedGibbs, {n}", PackedGibbs, [m]) for n, m in _other_packed_models().items()]
    waiting = []
    for name, kernel, models in cases:
        try:
            model = first_accepted(kernel, models)
            waiting.append((name, _started_check(kernel.for_model(model), model)))
        except Exception as error:
            waiting.append((name, functools.partial(_failure, error)))
        if len(waiting) > 1:
            yield waiting.pop(0)
    yield from waiting


def _started_check(kernel: Kernel, model: Model) -> Callable[[], Verdict]:
    """Begin to compile a kernel's chains, and return what compares their ends with enumeration."""
    process = IndependentChains(
        model, kernel._for_betas(1, _CHAINS), np.zeros(2, np.uint32), None, False
    )
    is_bit_sliced = isinstance(kernel, PackedGibbs)
    program = compile_in_background(outermost_jit(_last_draws, (), is_bit_sliced).lower(process))

    def check() -> Verdict:
        spins, energies = jax.device_get(program.result()(process))
        if not np.allclose(energies, model.energy(spins), atol=1e-4):
            return False, "the energies that it measures are not those of its spins"
        return _against_enumeration(model, spins, energies)

    return check


def _last_draws(process: IndependentChains) -> tuple[Array, Array]:
    numbers, beta = jnp.arange(_CHAINS, dtype=jnp.uint32), jnp.full(_CHAINS, _BETA, float)
    first = process.init(numbers, beta, State(None, np.zeros((), np.uint32)))
    last = run_sweeps(process, _SWEEPS, first)
    return process.spins(last), process.measure(process.prepare(last), last)[0]


def _against_enumeration(model: Model, spins: np.ndarray, energies: np.ndarray) -> Verdict:
    """Compare the mean energy and every marginal of independent draws with their exact values."""

    def statistics(spins: np.ndarray, energies: np.ndarray) -> np.ndarray:
        states = np.asarray(model.states_of(spins)).reshape(len(spins), -1, 1)
        members = states == np.arange(model.max_states)
        return np.column_stack([energies, members.reshape(len(spins), -1)]).astype(float)

    exact = enumerate_configurations(model, _BETA)
    every = statistics(exact.configurations, exact.energies)
    means = np.average(every, 0, exact.probabilities)
    variances = np.average((every - means) ** 2, 0, exact.probabilities)
    errors = np.sqrt(variances / len(spins)) + 1e-9  # An observed variable has no variance.
    return _verdict(np.max(np.abs(statistics(spins, energies).mean(axis=0) - means) / errors))


def _check_tempering(_: Report) -> Verdict:
    model = _small_models()[1]
    run = sample(jax.random.key(0), model, _BETA, chains=256, kernel="tempering", progress=False)
    if run.tempering is None or not run.tempering.round_trips:
        return False, "no replica made a round trip"
    exact = enumerate_configurations(model, _BETA)
    energy = np.average(exact.energies, weights=exact.probabilities) / model.size
    return _verdict(abs(run.energy - energy) / run.energy_error)


def _check_annealing(_: Report) -> Verdict:
    model, options = ising((8, 8), field=0.1), {"delta": 1e-6, "progress": False}
    found = log_partition(jax.random.key(0), model, 0.25, method="anneal", **options)  # type: ignore[arg-type]
    exact = eliminate(model, 0.25, marginals=False).log_z
    passed = found.status == "certified" and found.lower <= exact <= found.upper
    return bool(passed), f"{found.status} [{found.lower:.3f}, {found.upper:.3f}], exact {exact:.3f}"


def _check_torus(report: Report) -> Verdict:
    """Hold a lattice that fills the device to Kaufman's formula, and time it."""
    shape = (256, 256) if on_cpu() else (1024, 1024)
    model, key = ising(shape), jax.random.key(0)
    options = {"chains": _TORUS_CHAINS, "warmup": 100, "progress": False}

    def timed(sweeps: int) -> tuple[float, Verdict]:
        began = time.perf_counter()
        run = sample(key, model, _TORUS_BETA, sweeps=sweeps, **options)  # type: ignore[arg-type]
        apart = float(abs(run.energy - ising_torus(shape, _TORUS_BETA).energy) / run.energy_error)
        return (time.perf_counter() - began) / (sweeps + 100), _verdict(apart)

    timed(100)  # This one compiles.
    seconds, (passed, detail) = timed(100 * int(np.ceil(_SPEED_SECONDS / timed(100)[0] / 100)))
    report.updates_per_ns = speed = model.size * _TORUS_CHAINS / seconds / 1e9
    work = f"{_TORUS_CHAINS} chains of {shape[0]}x{shape[1]}"
    return passed, f"{detail}; {speed:.3g} updates per ns on {work}"


_VERB_CHECKS: dict[str, Callable[[Report], Verdict]] = {
    "tempering": _check_tempering,
    "log Z by annealing": _check_annealing,
    "a large torus": _check_torus,
}


def _verdict(errors_apart: float | Array) -> Verdict:
    apart = float(errors_apart)
    return apart <= MOST_ERRORS_APART, f"{apart:.1f} standard errors from exact"


def _failure(error: Exception) -> Verdict:
    return False, f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def _gpu_notes() -> list[str]:
    """Say what to do about a GPU that the system has, given that JAX does not use it."""
    if not (gpu := _gpu_in_system()):
        return []
    remedy = 'install a JAX for it, as with pip install --upgrade "jax[cuda12]" for NVIDIA'
    if (allowed := os.environ.get("JAX_PLATFORMS")) == "cpu":
        remedy = f"unset JAX_PLATFORMS, which is {allowed!r}, and if that is not enough, {remedy}"
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        remedy = f"unset CUDA_VISIBLE_DEVICES, and if that is not enough, {remedy}"
    return [f"a GPU is present ({gpu}), but JAX cannot use it; {remedy}"]


def _gpu_in_system() -> str | None:
    if tool := shutil.which("nvidia-smi"):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            listing = subprocess.run([tool, "-L"], capture_output=True, text=True, timeout=10)
            if listing.returncode == 0 and listing.stdout.strip():
                return listing.stdout.strip().splitlines()[0].partition(" (UUID")[0]
    files = (path for path in map(Path, ("/dev/nvidia0", "/dev/kfd")) if path.exists())
    return next(map(str, files), None)
