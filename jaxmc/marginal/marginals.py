"""The methods that "auto" tries in turn, when elimination would cost too much.

`marginals`: check the arguments, choose a method, and warn of a doubtful answer.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike

from jaxmc.exact.planning import SHARE_FOR_ELIMINATION, SHARE_FOR_PLANNING
from jaxmc.marginal.estimator import Estimator, checked_flag
from jaxmc.marginal.exact import completed, exact_marginals, is_cheap
from jaxmc.marginal.frequencies import checked_tuples, conditionals_of
from jaxmc.marginal.importance import importance_marginals
from jaxmc.marginal.labels import Labels
from jaxmc.marginal.mcmc import sampled_marginals
from jaxmc.marginal.request import SamplingOptions
from jaxmc.marginal.result import Marginals, warn_if_doubtful
from jaxmc.marginal.variational import APPROXIMATIONS, approximate_marginals
from jaxmc.models import MarkovLogic
from jaxmc.models.base import Model, check_model
from jaxmc.models.pairwise import Pairwise, is_on_lattice
from jaxmc.montecarlo.bounded_importance import suits_importance
from jaxmc.runtime.sharding import apart_from_ambient_mesh, placement_for
from jaxmc.sampling.diagnostics import FEWEST_EFFECTIVE_SAMPLES
from jaxmc.sampling.irreducibility import may_be_reducible
from jaxmc.sampling.state import State
from jaxmc.sampling.tempering import KernelLike
from jaxmc.support import checks
from jaxmc.support.deadline import NEVER, NO_TIME, Deadline
from jaxmc.support.pytree import is_staged, is_traced
from jaxmc.symmetry.find import Symmetry, find_group
from jaxmc.symmetry.orbits import Group
from jaxmc.variational.mini_buckets import is_quick

# Past these sizes a fallback would cost far more than the caller expects.
_MOST_SPINS, _MOST_TABLE_VARIABLES = 2**10, 2**8
_SHARE_OF_TIME, _LAST_START = 0.8, 0.7
METHODS = ("auto", "exact", "gibbs", "tempering", "mc-sat", "importance", "cutset", *APPROXIMATIONS)
# Of the time that is left. Symmetries only lower the variance, so most goes to the estimate.
_SHARE_FOR_SYMMETRY, _SHARE_FOR_CUTSET = 0.4, 0.6


def methods_to_try(
    key: Any, model: Model, betas: Any, options: SamplingOptions, deadline: Deadline = NEVER
) -> Iterator[str]:
    """The next is asked for only if those before it did not converge."""
    if not options.has_default_kernel:
        yield "gibbs"
        return
    is_logic = isinstance(model, MarkovLogic)
    is_large = isinstance(model, Pairwise) and model.size > _MOST_SPINS
    if is_staged(key, model, betas) or not options.starts_hot or is_large or not is_quick(model):
        yield "mc-sat" if is_logic and may_be_reducible(model) else "gibbs"
        return
    if is_on_lattice(model):
        yield "gibbs"
    coldest = float(betas.flat[np.abs(betas).argmax()])
    in_time = is_quick(model, (options.time_limit or math.inf) / betas.size)
    probing = deadline.share(SHARE_FOR_PLANNING)
    if options.mesh is None and in_time and suits_importance(model, coldest, probing):
        yield "importance"
    if may_be_reducible(model):
        yield "mc-sat" if is_logic else "cutset"
        return
    if not is_on_lattice(model):
        yield "gibbs"
    if isinstance(model, Pairwise) or options.time_limit or model.size <= _MOST_TABLE_VARIABLES:
        yield "tempering"


def first_converged(
    methods: Iterable[str], run: Callable[[str, float], Marginals], deadline: Deadline
) -> Marginals:
    """Failing that, importance sampling if it has enough samples, or else the last that ran."""
    tried: list[Marginals] = []
    for method in methods:
        if tried and deadline.passed(_LAST_START):
            break
        share = _SHARE_OF_TIME if method == "importance" else 1.0
        tried.append(result := run(method, share * deadline.left()))
        if is_traced(result) or np.all(result.converged) or result.stopped_by == "interrupt":
            return result

    def merit(result: Marginals) -> tuple[bool, bool]:
        enough = np.min(result.effective_sample_size) >= FEWEST_EFFECTIVE_SAMPLES
        return result.method == "importance" and bool(enough), bool(np.min(result.sweeps) > 0)

    return max(reversed(tried), key=merit)


@apart_from_ambient_mesh
def marginals(
    key: Array,
    model: Model,
    beta: ArrayLike = 1.0,
    *,
    method: str = "auto",
    symmetry: Symmetry = "auto",
    conditional: bool = False,
    cutset: Iterable[Any] | None = None,
    joint: Iterable[Iterable[Any]] | None = None,
    query: Any = None,
    chains: int | None = None,
    sweeps: int = 2000,
    warmup: int | None = None,
    start: str | ArrayLike | State = "hot",
    kernel: KernelLike = "gibbs",
    mesh: Mesh | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Marginals:
    """The distribution of each variable given the evidence, with errors and a verdict.

    A sampled answer is `converged` only if at least 4 chains agree on every probability and on the
    energy, do not drift, give 100 effective samples of each, and, under Gibbs, cannot be cut off by
    zeros. Short runs from other starts must agree too: hot ones, unless 16 or more chains started
    hot, and for all but Ising models orderly ones, with all variables or all atoms of a predicate
    alike. A mode that none of these starts leads to is beyond any check. An unconverged answer
    also warns, except under `jit` and `vmap`.

    Args:
        key: a typed or legacy JAX key.
        model: the model, with its evidence.
        beta: an inverse temperature, or a vector of them, which adds a first axis to the results.
        method: "exact" eliminates variables. "gibbs" samples, as do "tempering", for several modes,
            "mc-sat", for hard constraints, and "cutset", which integrates most variables exactly.
            "importance" weighs at least `chains` x `sweeps` draws from mini-buckets.
            "mean-field" and "bp" approximate, and are not `converged` unless "bp" is on a forest.
            "auto" eliminates if the model and beta are concrete and that fits its budget.
            Otherwise it tries the samplers that suit the model, until one converges.
        symmetry: "auto" for the symmetries that can be found, "none" for the standard estimator,
            or a list of permutations of the variables, which are verified. Sampled probabilities
            are averaged over their orbits (Niepert's Rao-Blackwell estimator).
        conditional: whether to average each variable's Gibbs conditional in place of its
            indicator. Joint tables always count indicators.
        cutset: the variables that `method="cutset"` samples; by default those of
            `montecarlo.find_cutset`.
        joint: tuples of variables whose joint distributions are wanted, in `result.joint`; at
            most 256 of them, with 2^16 entries in all.
        query: the variables, atoms or predicates to print and to put in `to_dict()`; by default
            all. The arrays and the verdict cover every variable regardless.
        chains: chains at each beta; by default as many as `start` has, or 32.
        sweeps: measured sweeps of each chain.
        warmup: sweeps discarded first, as in `sample`.
        start: where the chains begin, as in `sample`.
        kernel: as in `sample`. With `method="tempering"`, it moves each replica.
        mesh: devices to spread the chains over, as in `sample`.
        time_limit: seconds after which work stops, as sampling and elimination do on Ctrl-C. What
            sampling has gathered is judged like any other run. An unfinished elimination gives way
            to an estimate that is not `converged`. Only a compilation is never cut short.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.

    Raises:
        IntractableError: if `method="exact"` and the model is too wide, or `joint` is too large.
        ValueError: if the evidence is proved impossible.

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
    method, conditional = checks.choice("method", method, METHODS), checked_flag(conditional)
    options = SamplingOptions(chains, sweeps, warmup, start, kernel, mesh, time_limit, progress)
    options.check(model, betas)
    labels, tuples = Labels.of(model, query), checked_tuples(model, joint)
    if cutset is not None and method != "cutset":
        raise ValueError(f'cutset must go with method="cutset", not {method!r}')
    if method in ("importance", *APPROXIMATIONS):
        for_chains = {
            "kernel": not options.has_default_kernel,
            "start": not options.starts_hot,
            "conditional": conditional,
        }
        for name, is_given in for_chains.items():
            if is_given:
                raise ValueError(f"{name} must go with a method that runs chains, not {method!r}")
    deadline = Deadline(time_limit, placement_for(mesh).now)

    @functools.cache
    def group() -> Group:
        return find_group(model, symmetry, deadline.share(_SHARE_FOR_SYMMETRY))

    def by_importance(betas: np.ndarray, until: Deadline, overtime: Deadline) -> Marginals:
        orbits = group().orbits
        return importance_marginals(
            key, model, betas, orbits, labels, tuples, options, until, overtime
        )

    if method == "exact" or (method == "auto" and is_cheap(model, betas, tuples, deadline)):
        orbits, part = group().orbits, SHARE_FOR_ELIMINATION if method == "auto" else 1.0
        result = exact_marginals(model, betas, orbits, labels, tuples, deadline.share(part))
        if not result.stopped_by:
            return result
        is_interrupted = result.stopped_by == "interrupt"
        # With nothing exact to keep, "auto" goes on to the samplers that suit the model.
        if method == "exact" or is_interrupted or not np.isnan(result.probabilities).all():
            overtime = deadline.after_interrupt() if is_interrupted else deadline.with_grace()
            result = completed(
                result, lambda rest: by_importance(rest, overtime.share(0.6), overtime)
            )
            warn_if_doubtful(result)
            return result

    def run(method: str, seconds: float) -> Marginals:
        reserve = deadline.left() - seconds if deadline.is_set else 0.0

        def in_time(options: SamplingOptions) -> SamplingOptions:
            """Called last, so that the searches for orbits and cutsets count too."""
            left = max(deadline.left() - reserve, NO_TIME)
            return options._replace(time_limit=left) if deadline.is_set else options

        if method in APPROXIMATIONS:
            if tuples:
                raise ValueError(f"joint needs an exact method or a sampler, not {method!r}")
            return approximate_marginals(
                key, model, betas, method, group().orbits, labels, deadline
            )
        if method == "importance":
            group()  # The search comes out of this method's time.
            # No other host takes part, so it keeps to this one's clock.
            until = Deadline(in_time(options).time_limit)
            return by_importance(betas, until, until.with_grace())
        chosen = options.for_method(method, model, cutset, deadline.share(_SHARE_FOR_CUTSET))
        smoothed = conditional or method == chosen.method == "cutset"
        conditionals = conditionals_of(model, chosen.kernel) if smoothed else None
        estimator = Estimator.of(
            model, group(), labels, tuples, conditionals, deadline.share(_SHARE_FOR_SYMMETRY)
        )
        return sampled_marginals(key, betas, estimator, in_time(chosen))

    if method == "auto":
        result = first_converged(
            methods_to_try(key, model, betas, options, deadline), run, deadline
        )
    else:
        result = run(method, deadline.left())
    warn_if_doubtful(result)
    return result
