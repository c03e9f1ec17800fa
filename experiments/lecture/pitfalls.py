"""Two ways for Monte Carlo to fail: rejection in high dimension, and a thin-tailed proposal."""

import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.command import Row, exit_if_any, parse_options, write_table
from jaxmc.montecarlo import (
    AcceptedSamples,
    Expectation,
    Proposal,
    WeightedSamples,
    importance_sample,
    rejection_sample,
)
from jaxmc.support.table import with_error

WIDTH = 1.01
# The draws to accept in each dimension.
FULL, QUICK = {1: 1000, 100: 1000, 250: 1000, 500: 400, 750: 100, 1000: 30}, {300: 200}
SAMPLES, FAR_MODE, RUNS_DRAWN = 10_000, 10.0, 5


class Case(NamedTuple):
    """The target is a standard normal, with `far_share` of its mass moved to a far mode."""

    scale: float
    is_cauchy: bool = False
    far_share: float = 0.0

    @property
    def second_moment(self) -> float:
        return 1 + self.far_share * FAR_MODE**2

    def __str__(self) -> str:
        name = f"{'Cauchy' if self.is_cauchy else 'normal'}, scale {self.scale:g}"
        return name + ", far mode" * (self.far_share > 0)


THIN, HEAVY = Case(0.3), Case(0.3, is_cauchy=True)
CASES = [THIN, Case(0.5), Case(0.7), Case(1.5), HEAVY, Case(1.5, far_share=0.5)]
Runs = tuple[WeightedSamples, Expectation]


def reject(dimension: int, samples: int) -> AcceptedSamples:
    proposal = Proposal(
        lambda key: WIDTH * jax.random.normal(key, (dimension,)),
        lambda draw: norm.logpdf(draw, 0, WIDTH).sum(),
    )
    return rejection_sample(
        jax.random.key(dimension),
        lambda draw: norm.logpdf(draw).sum(),
        proposal,
        dimension * math.log(WIDTH),
        samples=samples,
        max_proposals=10**7,
    )


@jax.jit
def weigh(keys: jax.Array, case: Case) -> Runs:
    def target(draw: jax.Array) -> jax.Array:
        near = jnp.log1p(-case.far_share) + norm.logpdf(draw)
        return jnp.logaddexp(near, jnp.log(case.far_share) + norm.logpdf(draw, FAR_MODE))

    def sample(key: jax.Array) -> jax.Array:
        standard = jnp.where(case.is_cauchy, jax.random.cauchy(key), jax.random.normal(key))
        return case.scale * standard

    def log_density(draw: jax.Array) -> jax.Array:
        densities = (family.logpdf(draw, 0, case.scale) for family in (cauchy, norm))
        return jnp.where(case.is_cauchy, *densities)

    def run(key: jax.Array) -> Runs:
        result = importance_sample(key, target, Proposal(sample, log_density), samples=SAMPLES)
        return result, result.expectation(jnp.square)

    return jax.lax.map(run, keys)


def rejection_row(dimension: int, result: AcceptedSamples) -> Row:
    cost = 1 / float(result.acceptance)
    return {
        "dimension": f"{dimension}",
        "draws": f"{result.accepted}",
        "proposals for each": with_error(cost, cost * float(result.log_z_error)),
        "exact": f"{WIDTH**dimension:.5g}",
    }


def is_wrong(case: Case, found: Expectation) -> np.ndarray:
    return np.abs(found.mean - case.second_moment) > 3 * found.standard_error


def importance_row(case: Case, result: WeightedSamples, found: Expectation) -> Row:
    return {
        "proposal": str(case),
        "exact": f"{case.second_moment:g}",
        "estimate": with_error(np.median(found.mean), np.median(found.standard_error)),
        "ESS": f"{np.median(result.effective_sample_size):.0f}",
        "Pareto k": f"{np.median(result.pareto_k):.2f}",
        "warned": f"{np.mean(~result.converged):.1%}",
        "wrong": f"{np.mean(is_wrong(case, found)):.1%}",
        "wrong, not warned": f"{np.mean(is_wrong(case, found) & result.converged):.1%}",
    }


def plot_acceptance(axes: Axes, accepted: dict[int, AcceptedSamples]) -> None:
    dimensions = np.array([0, max(accepted)])
    axes.plot(dimensions, WIDTH**-dimensions, color="black", lw=1, label="exact")
    rates = np.array([each.acceptance for each in accepted.values()])
    errors = 2 * rates * np.array([each.log_z_error for each in accepted.values()])
    axes.errorbar(list(accepted), rates, errors, fmt="o", label="measured, 2 standard errors")
    title = "Rejection from a proposal 1% too wide"
    axes.set(title=title, xlabel="dimension", ylabel="acceptance rate", yscale="log")


def plot_running_means(axes: Axes, weighted: dict[Case, Runs]) -> None:
    counts = np.arange(1, SAMPLES + 1)
    for case, colour in {THIN: "#cc3311", HEAVY: "#0072b2"}.items():
        result, _ = weighted[case]
        weights = np.exp(result.log_weights[:RUNS_DRAWN].astype(np.float64))
        sums = np.cumsum(weights * result.draws[:RUNS_DRAWN] ** 2, axis=1)
        means = sums[:, 50:] / np.cumsum(weights, axis=1)[:, 50:]
        axes.plot(counts[50:], means.T, color=colour, lw=1)[0].set_label(str(case))
    axes.axhline(1, color="black", lw=1, label="exact")
    title = f"Importance sampling: the first {RUNS_DRAWN} runs"
    axes.set(title=title, xlabel="samples", ylabel="estimate of E[x²]", ylim=(0, 1.8))


def save_figure(
    path: Path, accepted: dict[int, AcceptedSamples], weighted: dict[Case, Runs]
) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_acceptance(left, accepted)
    plot_running_means(right, weighted)
    for axes in (left, right):
        axes.grid(alpha=0.25)
        axes.legend(loc="upper right", frameon=False)
    figure.savefig(path, dpi=80)


def main() -> None:
    options = parse_options(__doc__)
    accepted = {each: reject(each, n) for each, n in (QUICK if options.quick else FULL).items()}
    write_table(options.output / "rejection.md", (rejection_row(*row) for row in accepted.items()))
    keys = jax.random.split(jax.random.key(0), 20 if options.quick else 200)
    weighted = {case: jax.device_get(weigh(keys, case)) for case in CASES}
    write_table(options.output / "tails.md", (importance_row(c, *weighted[c]) for c in CASES))
    print(f"\nThe first run of {THIN}:")
    for part in jax.tree.map(lambda leaf: leaf[0], weighted[THIN]):
        print(part)
    save_figure(options.output / "pitfalls.png", accepted, weighted)
    # The target is normalised, so log Z is the log of the measured rate over the exact one.
    failures = [
        f"the acceptance rate in {dimension} dimensions is not the exact one"
        for dimension, result in accepted.items()
        if not abs(result.log_z) < 4 * result.log_z_error
    ]
    if np.mean(weighted[THIN][0].converged) > 0.1:
        failures.append("the thin-tailed proposal often gave no warning")
    if np.mean(weighted[HEAVY][0].converged & ~is_wrong(HEAVY, weighted[HEAVY][1])) < 0.9:
        failures.append("the heavy-tailed proposal often warned or was wrong")
    exit_if_any(failures)


if __name__ == "__main__":
    main()
