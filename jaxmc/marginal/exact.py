"""Marginals by elimination, and whether that is cheap."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmc.exact.elimination import eliminate_until
from jaxmc.exact.ordering import is_free
from jaxmc.exact.planning import SHARE_FOR_PLANNING, eliminates_within, entries_in_time
from jaxmc.marginal.diagnostics import ModeProblem
from jaxmc.marginal.frequencies import Tuples, labelled, table_shape
from jaxmc.marginal.labels import Distribution, Labels
from jaxmc.marginal.request import impossibility
from jaxmc.marginal.result import Marginals
from jaxmc.models import MarkovLogic, Model
from jaxmc.models.logic.clauses import MOST_TABLE_ENTRIES, table_entries
from jaxmc.support.deadline import NEVER, Deadline, OutOfTime
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import is_traced
from jaxmc.symmetry import Orbits

_Tables = TypeVar("_Tables", Marginals, Distribution)

# What it costs to tabulate and multiply in a ground formula, and each entry of its table.
_ENTRIES_PER_FORMULA = 500
_ENTRIES_PER_TRUTH_VALUE = 8
_MOST_FORMULAS = 2**17


def is_cheap(model: Model, betas: Any, tuples: Tuples = (), deadline: Deadline = NEVER) -> bool:
    if is_traced(model, betas):
        return False
    held = (_held_in_turn(model, each) for each in tuples)
    eliminations = betas.size * (1 + sum(math.prod(table_shape(model, each)) for each in held))
    budget: float = entries_in_time(deadline.left()) // eliminations
    if isinstance(model, MarkovLogic):
        # Counting comes first, so that a large network is turned down without being read.
        formulas = model.structure.open_formulas
        budget -= _ENTRIES_PER_FORMULA * formulas
        if formulas > _MOST_FORMULAS or (entries := _table_entries(model)) > MOST_TABLE_ENTRIES:
            return False
        budget -= _ENTRIES_PER_TRUTH_VALUE * entries
    return budget >= 1 and eliminates_within(model, int(budget), deadline.share(SHARE_FOR_PLANNING))


def exact_marginals(
    model: Model, betas: Any, orbits: Orbits, labels: Labels, tuples: Tuples, deadline: Deadline
) -> Marginals:
    """Eliminate until the deadline or Ctrl-C. What is not reached is NaN, for `completed`."""
    if is_traced(model, betas):
        raise TypeError(
            'method="exact" needs a concrete model and beta: call it outside jit and vmap, '
            'or use method="gibbs"'
        )
    if isinstance(model, MarkovLogic) and _table_entries(model) > MOST_TABLE_ENTRIES:
        raise IntractableError(
            f"the {model.describe()} is too large for exact elimination: as tables its formulas "
            'need over 2^26 entries. Sample instead, with method="gibbs" or method="mc-sat"'
        )
    probabilities = np.full((*betas.shape, *model.shape, model.max_states), np.nan)
    tables = [np.full((*betas.shape, *table_shape(model, each)), np.nan) for each in tuples]
    problems, stopped_by = np.full(betas.shape, ModeProblem.NOT_ELIMINATED.value, np.int32), None
    try:
        for place, beta in np.ndenumerate(betas):
            found = eliminate_until(deadline, model, beta)
            if found.marginals is None:
                raise ValueError(impossibility(model))
            probabilities[place] = found.marginals
            for table, variables in zip(tables, tuples, strict=True):
                table[place] = _joint_table(model, beta, found.log_z, variables, deadline)
            problems[place] = 0
    except OutOfTime:
        stopped_by = "time_limit"
    except KeyboardInterrupt:
        if jax.process_count() > 1:  # The other hosts go on.
            raise
        stopped_by = "interrupt"
    pairs = zip(tuples, tables, strict=True)
    return Marginals(
        probabilities=probabilities,
        standard_errors=np.zeros_like(probabilities),
        joint=tuple(labelled(labels, each, table, np.zeros_like(table)) for each, table in pairs),
        beta=betas,
        r_hat=np.ones(betas.shape),
        effective_sample_size=np.full(betas.shape, np.inf),
        problems=problems,
        sweeps=np.zeros((), np.int32),
        orbits=orbits.count,
        method="exact",
        stopped_by=stopped_by,
        _labels=labels,
    )


def completed(partial: Marginals, estimate: Callable[[np.ndarray], Marginals]) -> Marginals:
    """Fill what elimination did not reach with an `estimate` at the betas that it left open."""
    is_open = np.asarray(partial.problems != 0)
    rest = estimate(np.asarray(partial.beta)[is_open])

    def spread(exact: np.ndarray, estimated: np.ndarray) -> np.ndarray:
        whole = np.array(exact)
        whole[is_open] = estimated
        return whole

    def filled(exact: _Tables, estimated: _Tables) -> _Tables:
        missing = np.isnan(exact.probabilities)
        values = spread(exact.probabilities, estimated.probabilities)
        errors = spread(exact.standard_errors, estimated.standard_errors)
        return dataclasses.replace(
            exact,
            probabilities=np.where(missing, values, exact.probabilities),
            standard_errors=np.where(missing, errors, 0.0),
        )

    return dataclasses.replace(
        filled(partial, rest),
        joint=tuple(filled(*pair) for pair in zip(partial.joint, rest.joint, strict=True)),
        r_hat=spread(partial.r_hat, rest.r_hat),
        effective_sample_size=spread(partial.effective_sample_size, rest.effective_sample_size),
        problems=spread(partial.problems, rest.problems | ModeProblem.NOT_ELIMINATED.value),
        sweeps=rest.sweeps,
        method=rest.method,
    )


def _joint_table(
    model: Model, beta: float, log_z: float, variables: tuple[int, ...], deadline: Deadline
) -> np.ndarray:
    """With all but one free variable held, the table is a product. Each case weighs its own Z."""
    held, table = _held_in_turn(model, variables), np.zeros(table_shape(model, variables))
    observed = np.concatenate([model.observed, np.array(held, int)])
    for assignment in np.ndindex(table_shape(model, held)):
        states = np.concatenate([model.observed_states, np.array(assignment, int)])
        found = eliminate_until(
            deadline, model.with_evidence((observed, model.values_of(states))), beta
        )
        if found.marginals is not None:
            rows = found.marginals.reshape(model.size, -1)
            sides = (rows[each, :side] for each, side in zip(variables, table.shape, strict=True))
            table += math.exp(found.log_z - log_z) * functools.reduce(np.multiply.outer, sides)
    return table


def _held_in_turn(model: Model, variables: tuple[int, ...]) -> tuple[int, ...]:
    free = is_free(model)
    return tuple(each for each in variables if free[each])[:-1]


def _table_entries(model: MarkovLogic) -> float:
    return table_entries(model.scopes(), model.cardinalities)
