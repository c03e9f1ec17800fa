"""`marginals`: check the arguments, choose a method, and warn of a doubtful answer."""

import warnings

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxmc.kernels import Kernel
from jaxmc.marginal.exact import exact_marginals, is_cheap
from jaxmc.marginal.gibbs import gibbs_marginals
from jaxmc.marginal.options import SamplingOptions
from jaxmc.marginal.result import Marginals
from jaxmc.models.base import Model, check_model
from jaxmc.sampling import State
from jaxmc.support import checks
from jaxmc.support.errors import JaxmcWarning
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry import Symmetry, find_orbits

METHODS = ("auto", "exact", "gibbs")


def marginals(
    key: Array,
    model: Model,
    beta: ArrayLike = 1.0,
    *,
    method: str = "auto",
    symmetry: Symmetry = "auto",
    chains: int | None = None,
    sweeps: int = 2000,
    warmup: int | None = None,
    start: str | ArrayLike | State = "hot",
    kernel: str | Kernel | type[Kernel] = "gibbs",
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Marginals:
    """The distribution of each variable given the evidence, with errors and a verdict.

    A sampled answer is `converged` only if at least 4 chains agree on every probability and on the
    energy, do not drift, give 100 effective samples of each, and cannot be cut off by zeros in the
    tables. Short runs from other starts must agree too: hot ones, unless 16 or more chains started
    hot, and for all but Ising models the best configuration with every variable alike. A mode that
    none of these starts leads to is beyond any check. An unconverged answer also warns, except
    under `jit` and `vmap`.

    Args:
        key: a typed or legacy JAX key.
        model: the model, with its evidence.
        beta: an inverse temperature, or a vector of them, which adds a first axis to the results.
        method: "exact" eliminates variables, "gibbs" samples, and "auto" eliminates if the model
            and beta are concrete and that takes a second or two.
        symmetry: "auto" for the symmetries that can be found, "none" for the standard estimator,
            or a list of permutations of the variables, which are verified. Sampled probabilities
            are averaged over their orbits (Niepert's Rao-Blackwell estimator).
        chains: chains at each beta; by default as many as `start` has, or 32.
        sweeps: measured sweeps of each chain.
        warmup: sweeps discarded first, as in `sample`.
        start: where the chains begin, as in `sample`.
        kernel: "gibbs" for the fastest heat bath that fits, or a `Kernel` or its class.
        time_limit: seconds after which sampling stops, as on Ctrl-C. What it has gathered is
            judged like any other run. Elimination is never cut short.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.

    Raises:
        IntractableError: if `method="exact"` and the model is too wide.
        ValueError: if elimination finds the evidence impossible.

    >>> import jax, jaxmc
    >>> chain = jaxmc.ising(3, periodic=False, evidence={0: 1})
    >>> marginals(jax.random.key(0), chain, beta=0.5)
    Exact marginals
    variable     P(-1)      P(1)
           0         0         1
           1  0.268941  0.731059
           2  0.393224  0.606776
    """
    key, model, betas = checks.key(key), check_model(model), checks.betas(beta)
    method = checks.choice("method", method, METHODS)
    options = SamplingOptions(chains, sweeps, warmup, start, kernel, time_limit, progress)
    options.check(model, betas)
    orbits = find_orbits(model, symmetry)
    if method == "exact" or (method == "auto" and is_cheap(model, betas)):
        return exact_marginals(model, betas, orbits)
    result = gibbs_marginals(key, model, betas, orbits, options)
    if not is_traced(result) and result.notes:
        verdict = "converged, but were" if np.all(result.converged) else "did not converge:"
        warnings.warn(f"the marginals {verdict} {'. '.join(result.notes)}", JaxmcWarning, 2)
    return result
