"""`log_partition`: check the arguments, choose a method, and judge what it found."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxmc.exact import eliminate, elimination_cost
from jaxmc.models.base import Model, check_model
from jaxmc.partition.budget import DEFAULT_TIME_LIMIT, Budget
from jaxmc.partition.mixing import checked_norm
from jaxmc.partition.paired_methods import by_paired_product
from jaxmc.partition.request import Findings, Request
from jaxmc.partition.result import Answer, LogPartition
from jaxmc.support import checks
from jaxmc.support.pytree import is_staged


def _by_elimination(key: Array, model: Model, betas: np.ndarray, request: Request) -> Findings:
    answers = [Answer.exact(eliminate(model, beta, marginals=False).log_z) for beta in betas]
    impossible = answers[0].log_z == -np.inf
    return Findings(answers, ["no configuration is allowed, so Z is 0"] if impossible else [])


METHODS: dict[str, Callable[[Array, Model, np.ndarray, Request], Findings]] = {
    "exact": _by_elimination,
    "super": functools.partial(by_paired_product, multiplied=True),
    "parallel": functools.partial(by_paired_product, multiplied=False),
}


def log_partition(
    key: Array,
    model: Model,
    beta: ArrayLike = 1.0,
    *,
    epsilon: float = 0.05,
    delta: float = 0.05,
    method: str = "auto",
    relaxation_bound: float | None = None,
    max_updates: float | None = None,
    time_limit: float | None = DEFAULT_TIME_LIMIT,
    progress: bool | None = None,
) -> LogPartition:
    """ln Z, with an interval and a status that says how far it can be trusted.

    When a limit or Ctrl-C ends the work, the interval is still valid and the status is "bounded".

    Args:
        key: a typed or legacy JAX key.
        model: any model. With evidence, Z sums over the configurations that agree with it.
        beta: an inverse temperature, or a vector of them, whose intervals then hold all at once.
        epsilon: the relative error allowed in Z.
        delta: the chance of missing it.
        method: "exact" eliminates; "super" and "parallel" are the paired products over a TPA
            schedule; "auto" eliminates where that is cheap and otherwise samples.
        relaxation_bound: Lambda in [0, 1), a bound on the L2 operator norm of one sweep at every
            beta from 0 to the target, for models outside Dobrushin's condition. It cannot be
            checked, so the status becomes "conditional".
        max_updates: the most spin updates to spend.
        time_limit: seconds, or None for no limit.
        progress: whether to show a bar; by default on long runs in a terminal or a notebook.

    Raises:
        IntractableError: at once, if the method cannot answer. The message names what can.

    >>> import jax, jaxmc
    >>> found = log_partition(jax.random.key(0), jaxmc.ising((4, 4)), beta=0.2)
    >>> found.status, round(found.log_z, 4)
    ('exact', 11.7715)
    """
    budget = Budget(time_limit, max_updates, "max_updates")
    key, model, betas = checks.key(key), check_model(model), checks.betas(beta)
    if is_staged(key, model, betas):
        raise TypeError(
            "log_partition decides on the host, so it cannot run under jit or vmap; "
            "pass a vector of betas instead"
        )
    request = Request(
        checks.fraction("epsilon", epsilon),
        checks.fraction("delta", delta),
        None if relaxation_bound is None else checked_norm(relaxation_bound),
        budget,
    )
    if checks.choice("method", method, ("auto", *METHODS)) == "auto":
        method = "exact" if elimination_cost(model) else "parallel"
    with budget.shown("log Z", "updates", progress):
        answers, notes = METHODS[method](key, model, betas.reshape(-1), request)
    columns: dict[str, Any] = {"beta": betas if betas.ndim else float(betas)}
    for name, column in zip(Answer._fields, zip(*answers, strict=True), strict=True):
        columns[name] = np.array(column) if betas.ndim else column[0]
    return LogPartition(
        **columns,
        method=method,
        epsilon=request.epsilon,
        delta=request.delta,
        spin_updates=budget.spent,
        notes=tuple(notes),
    )
