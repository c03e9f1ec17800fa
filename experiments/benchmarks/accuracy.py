"""10^12 updates of the fastest kernel against Kaufman's closed form, to expose a faint bias."""

import jax

import jaxmc
from experiments.command import exit_if_any, parse_options, write_table

SHAPE, BETA, CHAINS = (256, 256), 0.3, 32
MOST_ERRORS_APART = 4


def main() -> None:
    options, rows, failures = parse_options(__doc__), [], []
    sweeps = 2000 if options.quick else 480_000
    run = jaxmc.sample(
        jax.random.key(0), jaxmc.ising(SHAPE), BETA, chains=CHAINS, sweeps=sweeps, warmup=200
    )
    (found,), exact = run.summary().rows, jaxmc.exact.ising_torus(SHAPE, BETA)
    for name in ("energy", "heat_capacity"):
        value, error, truth = found[name], found[f"{name}_error"], getattr(exact, name)
        cells = {"Sampled": value, "Standard error": error, "Exact": truth}
        rows.append({"Per spin": name} | {key: f"{each:.7f}" for key, each in cells.items()})
        if not abs(value - truth) <= MOST_ERRORS_APART * error:
            failures.append(f"{name} is {(value - truth) / error:.1f} standard errors off")
    write_table(options.output / "accuracy.md", rows)
    exit_if_any(failures)


if __name__ == "__main__":
    main()
