"""The particle filter's time and peak memory, against the number of particles."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy.stats import multivariate_normal

from experiments.benchmarks.memory import peak_so_far
from experiments.command import exit_if_any, parse_options, write_table
from jaxmc.montecarlo import StateSpaceModel, particle_filter

MOST_MEGABYTES = 1000
RANDOM_WALK = StateSpaceModel(
    initial=jax.random.normal,
    transition=lambda key, previous, time: previous + jax.random.normal(key),
    observation_log_density=lambda observation, state, time: norm.logpdf(observation, state),
)


class Measurement(NamedTuple):
    particles: int
    steps: int
    megabytes: float
    seconds: float
    resampled: int
    error: float


def measure(particles: int, steps: int) -> Measurement:
    times = np.arange(1, steps + 1)
    series = multivariate_normal(cov=np.minimum.outer(times, times) + np.eye(steps), seed=0)
    observations, key = series.rvs(), jax.random.key(0)
    run = jax.jit(lambda key: particle_filter(key, RANDOM_WALK, observations, particles=particles))
    compiled = run.lower(key).compile()
    began = time.perf_counter()
    result = jax.block_until_ready(compiled(key))
    seconds = time.perf_counter() - began
    error = float(result.log_likelihood) - series.logpdf(observations)
    return Measurement(particles, steps, peak_so_far(), seconds, int(result.resampled.sum()), error)


def main() -> None:
    options = parse_options(__doc__)
    cases = [(10**4, 100)] if options.quick else [(10**4, 100), (10**6, 100)]
    # A peak never falls, so each case gets a process of its own.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        found = [pool.submit(measure, *case).result() for case in cases]
    rows = (
        {
            "particles": f"{each.particles:,}",
            "steps": f"{each.steps}",
            "resampled": f"{each.resampled}",
            "peak MB": f"{each.megabytes:.0f}",
            "seconds": f"{each.seconds:.2f}",
            "log likelihood - exact": f"{each.error:+.4f}",
        }
        for each in found
    )
    write_table(options.output / "particles.md", rows)
    failures = []
    for each in found:
        case = f"{each.particles} particles over {each.steps} steps"
        if each.megabytes >= MOST_MEGABYTES:
            failures.append(f"{case} took {each.megabytes:.0f} MB")
        # The error's variance grows as steps / particles.
        if not abs(each.error) < 10 * (each.steps / each.particles) ** 0.5:
            failures.append(f"{case} missed the log likelihood by {each.error:.3g}")
    exit_if_any(failures)


if __name__ == "__main__":
    main()
