"""How far MC-SAT's marginals lie from exact ones, on models that have hard constraints."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jaxmc
from experiments.command import Row, exit_if_any, parse_options, write_table
from experiments.symmetry import models

MOST_STANDARD_ERRORS = 4.5

WEIGHTED_DICE = """
throw = {1, ..., 6}
face = {1, ..., 4}
Shows(throw, face)
*Next(throw, throw)
EXIST f Shows(t, f).
Shows(t, f) ^ !(f = g) => !Shows(t, g).
0.8 Shows(t, 1)
1.2 Next(t, u) ^ Shows(t, f) => Shows(u, f)
"""
# One isolated solution beside a cube of 15: a search finds the first far too often.
LOPSIDED = """
n = {1, ..., 4}
Alone
X(n)
Alone => !X(i).
!Alone => EXIST i X(i).
"""


def equivalent(length: int) -> jaxmc.Model:
    links = "".join(f"X({n}) <=> X({n + 1}).\n" for n in range(1, length))
    return jaxmc.markov_logic(f"X(n)\n{links}1 X(1)")


def parities(size: int, checks: int) -> jaxmc.Model:
    """Random parity checks on three variables each, in random fields."""
    rng = np.random.default_rng(0)
    even = np.where(np.indices((2, 2, 2)).sum(axis=0) % 2, -np.inf, 0)
    scopes = np.array([rng.choice(size, 3, replace=False) for _ in range(checks)])
    fields = np.arange(size)[:, None], rng.normal(0, 0.5, (size, 2))
    return jaxmc.factor_graph([2] * size, [(scopes, even), fields])


def cases(quick: bool) -> Iterator[tuple[str, jaxmc.Model]]:
    yield "One solution apart from 15", jaxmc.markov_logic(LOPSIDED)
    if quick:
        return
    order = [f"Next({n}, {n + 1})" for n in range(1, 6)]
    yield "6 linked dice, exactly one face each", jaxmc.markov_logic(WEIGHTED_DICE, evidence=order)
    yield "Asthma, 3 people", models.asthma(3)
    yield "6 parity checks on 12 variables", parities(12, 6)
    for length in (5, 60):
        yield f"{length} equivalent atoms", equivalent(length)


def main() -> None:
    options, failures = parse_options(__doc__), []
    size = {"chains": 32, "sweeps": 4000} if options.quick else {"chains": 128, "sweeps": 20_000}
    warnings.simplefilter("ignore", jaxmc.JaxmcWarning)

    def rows() -> Iterator[Row]:
        for name, model in cases(options.quick):
            exact = jaxmc.exact.eliminate(model).marginals
            row = {"Model": name}
            for method in ("mc-sat", "gibbs")[: 1 if options.quick else 2]:
                found = jaxmc.marginals(jax.random.key(0), model, method=method, **size)
                misses = np.abs(found.probabilities - exact)
                scaled = np.max(misses / np.maximum(found.standard_errors, 1e-7))
                verdict = f"{scaled:.1f} SE" if found.converged else "not converged"
                row[method] = f"{misses.max():.1e} ({verdict})"
                if found.converged and scaled > MOST_STANDARD_ERRORS:
                    failures.append(f"{name}: {method} is off by {scaled:.1f} standard errors")
                if options.quick and not found.converged:
                    failures.append(f"{name}: {method} did not converge")
            yield row

    write_table(options.output / "mc-sat-bias.md", rows())
    exit_if_any(failures)


if __name__ == "__main__":
    main()
