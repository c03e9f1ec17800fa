"""Friends & Smokers with transitivity: the cost of setting it up, and of orbit averaging."""

import argparse
import statistics

import jax

import jaxmc
from experiments.benchmarks.memory import peak_so_far
from experiments.benchmarks.timing import timed
from experiments.symmetry.models import smokers
from jaxmc.kernels.select import select_kernel
from jaxmc.marginal.frequencies import frequency_observer
from jaxmc.symmetry import find_orbits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    people, rounds = (10, 1) if parser.parse_args().quick else (100, 21)
    model, grounding = timed(lambda: smokers(people, transitive=True))
    _, colouring = timed(lambda: select_kernel(model))
    orbits, searching = timed(lambda: find_orbits(model))
    print(model.describe())
    print(
        f"grounded in {grounding:.2f} s, coloured and laid out in {colouring:.2f} s, "
        f"{orbits.count} orbits in {searching:.3f} s: {grounding + colouring + searching:.1f} s "
        f"and {peak_so_far():.0f} MB in all"
    )

    def run(**observers: jaxmc.Observer) -> float:
        options = {"sweeps": 30, "warmup": 0, "observers": observers}
        return timed(lambda: jaxmc.sample(jax.random.key(0), model, **options))[1]

    averaging = frequency_observer(model, orbits)
    print(f"compiled in {run(orbits=averaging) - run(orbits=averaging):.1f} s")
    run()
    # The two take turns, so that a noisy machine slows both.
    pairs = [(run(), run(orbits=averaging)) for _ in range(rounds)]
    added = sorted(averaged / plain - 1 for plain, averaged in pairs)
    print(f"a sweep of 32 chains takes {statistics.median(p for p, _ in pairs) / 30 * 1000:.1f} ms")
    print(
        f"orbit averaging adds {statistics.median(added):.1%} (quartiles {added[rounds // 4]:.1%} "
        f"and {added[3 * rounds // 4]:.1%}); peak {peak_so_far():.0f} MB"
    )


if __name__ == "__main__":
    main()
