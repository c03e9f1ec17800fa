"""Refuse hard formulas that no configuration satisfies, where that is quick to prove."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxmc.models.logic.clauses import FALSE, TRUE, Indicators
from jaxmc.models.logic.packing import Piece
from jaxmc.models.logic.vocabulary import Vocabulary

SOLVER_SECONDS = 2.0
MOST_SOLVER_LITERALS = 50_000
_PROPAGATION_BUDGET = 2**27
_INFEASIBLE = 2


def require_satisfiable(hard: Sequence[Piece], vocabulary: Vocabulary) -> None:
    """Unit propagation, then two easy guesses, then an integer program if what is left is small."""
    if not hard:
        return
    clauses, origins, indicators = _incidence(hard, vocabulary.cardinalities)
    possible = np.arange(len(indicators.variable)) > 0

    def refuse(rows: np.ndarray, reason: str) -> ValueError:
        places = dict.fromkeys(hard[origin].location for origin in np.unique(origins[rows]))
        return ValueError(f"{'; '.join(places)}: the hard formulas are unsatisfiable: {reason}")

    for _ in range(1 + _PROPAGATION_BUDGET // (clauses.nnz + len(possible) + 2**14)):
        true = indicators.sure_literals(possible)
        may_hold = ~true.reshape(-1, 2)[:, ::-1].reshape(-1)
        waiting = clauses @ true == 0
        clauses, origins = clauses[waiting], origins[waiting]
        choices = clauses @ may_hold
        if (choices == 0).any():
            reason = "this one fails given the evidence and what the others force"
            raise refuse(np.flatnonzero(choices == 0)[:1], reason)
        units = np.flatnonzero(choices == 1)
        if not len(units):
            break
        forced = (clauses[units].sum(axis=0) > 0) & may_hold
        indicators.enforce(forced, possible)
        if len(stuck := indicators.without_state(possible)):
            variable = stuck[0]
            own = np.repeat(indicators.variable == variable, 2) & forced
            known = variable < len(vocabulary.cardinalities)
            name = vocabulary.variable_name(variable) if known else "one of their parts"
            raise refuse(units[clauses[units] @ own > 0], f"they leave no value for {name}")
    if clauses.nnz > MOST_SOLVER_LITERALS or _guess_works(clauses, possible, indicators):
        return
    if _is_infeasible(clauses, possible, indicators):
        raise refuse(np.arange(len(origins)), "no configuration meets them all")


def _incidence(
    hard: Sequence[Piece], cardinalities: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, Indicators]:
    """A (clauses, literals) matrix, and each clause's piece.

    A negated conjunction needs one of its clauses to fail. Each gets a new Boolean variable that
    says that it does (Tseitin's encoding).
    """
    tables: list[tuple[int, np.ndarray]] = []
    start = first = 1 + int(cardinalities.sum())
    for origin, (literals, negated, *_) in enumerate(hard):
        if not negated:
            tables.append((origin, literals.reshape(-1, literals.shape[2])))
            continue
        count = literals[..., 0].size
        fails = 2 * (first + 2 * np.arange(count) + 1).reshape(literals.shape[:2])
        first += 2 * count
        pairs = np.stack(np.broadcast_arrays(fails[..., None] ^ 1, literals ^ 1), axis=-1)
        tables += [(origin, fails), (origin, pairs[literals != FALSE])]
    indicators = Indicators(np.r_[cardinalities, np.full((first - start) // 2, 2)])
    columns = np.concatenate([table[table > TRUE] for _, table in tables])
    ends = np.cumsum(np.concatenate([[0], *((table > TRUE).sum(axis=1) for _, table in tables)]))
    matrix = sparse.csr_array(
        (np.ones(len(columns), np.int32), columns, ends), shape=(len(ends) - 1, 2 * first)
    )
    origins = np.repeat([origin for origin, _ in tables], [len(table) for _, table in tables])
    return matrix, origins, indicators


def _guess_works(clauses: sparse.csr_array, possible: np.ndarray, indicators: Indicators) -> bool:
    """Whether every variable can take its first possible state, or every one its last."""
    lowest = np.minimum.reduceat(np.where(possible, indicators.state, 2**30), indicators.first)
    highest = np.maximum.reduceat(np.where(possible, indicators.state, 0), indicators.first)
    return any((clauses @ indicators.truths(states)).all() for states in (lowest, highest))


def _is_infeasible(clauses: sparse.csr_array, possible: np.ndarray, indicators: Indicators) -> bool:
    from scipy import optimize  # Slow to import, and seldom needed.

    used = np.flatnonzero(np.isin(indicators.variable, indicators.variables_in(clauses.indices)))
    positive, negative = clauses[:, 2 * used], clauses[:, 2 * used + 1]
    _, owner = np.unique(indicators.variable[used], return_inverse=True)
    states = sparse.csr_array((np.ones(len(used)), (owner, np.arange(len(used)))))
    result = optimize.milp(
        np.zeros(len(used)),
        integrality=1,
        bounds=optimize.Bounds(0, possible[used].astype(float)),
        constraints=[
            optimize.LinearConstraint(positive - negative, lb=1 - negative.sum(axis=1)),
            optimize.LinearConstraint(states, lb=1, ub=1),
        ],
        options={"time_limit": SOLVER_SECONDS},
    )
    return bool(result.status == _INFEASIBLE)
