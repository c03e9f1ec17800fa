"""Why a variational result may not be what was asked for."""

import enum
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmc.models.base import Model
from jaxmc.models.conditioning import Conditioned
from jaxmc.support.pytree import is_traced


class Problem(enum.IntFlag):
    """The bits of a result's `problems`."""

    UNSETTLED = 1
    IMPOSSIBLE = 2
    INFEASIBLE = 4
    INVALID = 8
    COARSE = 16


_EXPLANATIONS = {
    Problem.UNSETTLED: "no fixed point was reached; {remedy}",
    Problem.IMPOSSIBLE: "the evidence is impossible, or the model allows no configuration",
    Problem.INFEASIBLE: (
        "no restart found an allowed configuration, so the bound is -inf and all else is unknown; "
        "raise restarts or iterations, and check that the evidence is possible"
    ),
    Problem.INVALID: (
        "beta times the model's parameters is NaN or overflows, or an observed value or the "
        "start is out of range"
    ),
    Problem.COARSE: (
        "the log weights in use are so large that rounding them may move the beliefs; write a "
        "forbidden entry as -inf, take out any huge constant, or enable float64"
    ),
}


def explain(bits: int, remedy: str = "") -> list[str]:
    return [text.format(remedy=remedy) for bit, text in _EXPLANATIONS.items() if bits & bit]


def first_problem(found: Mapping[Problem, Any]) -> Int[Array, ""]:
    """The first that holds, since each would also set off those after it."""
    bits = [jnp.int32(problem.value) for problem in found]
    return jnp.select([jnp.asarray(holds) for holds in found.values()], bits, jnp.int32(0))


def is_invalid(model: Model, free: Conditioned) -> Array:
    """What the model's constructor would have refused, had the values been concrete."""
    tables = [free.constant, *(block.log_tables for block in free.blocks)]
    valid = [jnp.all(table < jnp.inf) for table in tables]
    if model.evidence is not None:
        states = model.observed_states
        in_range = (states >= 0) & (states < model.cardinalities[model.observed])
        valid.append(jnp.all(in_range & (model.values_of(states) == model.evidence.values)))
    return ~jnp.stack(valid).all()


def raise_if_meaningless(problems: Any) -> None:
    """Under `jit` or `vmap` nothing can be raised, and the bits remain."""
    if not is_traced(problems):
        for problem in (Problem.INVALID, Problem.IMPOSSIBLE):
            if np.any(np.asarray(problems) & problem.value):
                raise ValueError(f"model has no distribution: {_EXPLANATIONS[problem]}")
