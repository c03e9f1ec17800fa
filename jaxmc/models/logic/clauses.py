"""Ground formulas as arrays of literals.

An *indicator* says that one variable is in one state. Indicators are numbered from 1, by variable
and then by state, and number 0 never holds. A *literal* is twice an indicator, plus 1 if it is
negated. A ground formula is a conjunction of clauses, or the negation of one.

This module simplifies such formulas, packs them into a few blocks of equal shape, writes them as
dense tables, and refuses hard ones that can quickly be proved unsatisfiable.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jaxmc.models.factors import FactorBlock, strides
from jaxmc.models.logic.vocabulary import Vocabulary
from jaxmc.support.errors import IntractableError
from jaxmc.support.pytree import AnyArray, StaticArray, array_module

FALSE, TRUE = 0, 1
HARD = -1


@dataclasses.dataclass(frozen=True)
class GroundFormulas:
    """Equally shaped ground formulas, each a conjunction of clauses or, if `negated`, its opposite.

    Attributes:
        literals: (formulas, clauses, width). A clause is padded with FALSE, and a spare clause
            holds a TRUE. Every formula names at least one variable.
        sources: the number of each one's weight, or HARD if it must hold.
    """

    literals: StaticArray
    sources: StaticArray
    negated: bool = False


class Indicators:
    """The numbering that turns (variable, state) pairs into literals, and back."""

    def __init__(self, cardinalities: np.ndarray) -> None:
        self.first = 1 + np.cumsum(cardinalities, dtype=np.int64) - cardinalities
        variables = np.repeat(np.arange(len(cardinalities), dtype=np.int32), cardinalities)
        states = np.arange(1, len(variables) + 1) - self.first[variables]
        # Indicator 0 belongs to no variable, and asks for a state that none has.
        self.variable = np.r_[np.int32(-1), variables]
        self.state = np.r_[-1, states].astype(np.int32)

    def literal(
        self,
        variables: np.ndarray | int,
        states: np.ndarray | int,
        negated: np.ndarray | bool = False,
    ) -> np.ndarray:
        return (2 * (self.first[variables] + states) + negated).astype(np.int32)

    def variables_in(self, literals: np.ndarray) -> np.ndarray:
        """Return the variable of each literal, and -1 for FALSE and TRUE."""
        return self.variable[literals >> 1]

    def truths(self, states: Int[Any, " variables"]) -> Bool[Any, " literals"]:
        """Evaluate every literal in one configuration, on the host or under `jit`."""
        holds = states[np.maximum(self.variable, 0)] == self.state
        return (holds[:, None] ^ np.array([[False, True]])).reshape(-1)

    def certain(self, possible: Bool[np.ndarray, " indicators"]) -> np.ndarray:
        """Mark the indicators that must hold, being their variables' only possible ones."""
        choices = np.add.reduceat(possible, self.first, dtype=np.int32)
        return possible & (choices[self.variable] == 1)

    def sure_literals(self, possible: np.ndarray) -> Bool[np.ndarray, " literals"]:
        """Mark the literals that hold in all of their variable's possible states."""
        return np.c_[self.certain(possible), ~possible].reshape(-1)

    def enforce(self, literals: Bool[np.ndarray, " literals"], possible: np.ndarray) -> None:
        """Strike from `possible` the states in which any of the marked literals is false."""
        wanted, unwanted = literals.reshape(-1, 2).T
        demands = np.add.reduceat(wanted, self.first, dtype=np.int32)[self.variable]
        possible &= ~unwanted & (demands == wanted)

    def without_state(self, possible: np.ndarray) -> Int[np.ndarray, " variables"]:
        """List the variables that have no possible state."""
        return np.flatnonzero(~np.logical_or.reduceat(possible, self.first))

    def scopes(self, literals: np.ndarray) -> Int[np.ndarray, "formulas places"]:
        """List each formula's distinct variables in falling order, padded with -1."""
        variables = -np.sort(-self.variables_in(literals).reshape(len(literals), -1), axis=1)
        repeated = variables[:, 1:] == variables[:, :-1]
        if repeated.any():
            variables[:, 1:][repeated] = -1
            variables = -np.sort(-variables, axis=1)
        return variables[:, : int((variables >= 0).any(axis=0).sum())]


def holds(formulas: GroundFormulas, truths: Bool[Any, " literals"]) -> Bool[Any, " formulas"]:
    """Evaluate each ground formula, given the value of every literal."""
    return truths[formulas.literals.array].any(axis=2).all(axis=1) ^ formulas.negated


def satisfying_states(
    literals: Int[np.ndarray, "*clauses width"], cardinalities: np.ndarray
) -> tuple[Int[np.ndarray, "*clauses width"], Bool[np.ndarray, "*clauses width states"]]:
    """List each clause's distinct variables, padded with -1, and the states that satisfy it."""
    indicators, literals = Indicators(cardinalities), np.sort(literals, axis=-1)
    variables = indicators.variables_in(literals)
    states = np.arange(cardinalities[variables[variables >= 0]].max(initial=1))
    satisfies = (indicators.state[literals >> 1, None] == states) ^ (literals & 1 > 0)[..., None]
    repeated = np.diff(variables, axis=-1, prepend=np.int32(-2)) == 0
    if repeated.any():
        firsts = np.flatnonzero(~repeated)
        satisfies[~repeated] = np.logical_or.reduceat(satisfies.reshape(-1, len(states)), firsts)
        variables[repeated], satisfies[repeated] = -1, False
    return variables, satisfies


# Simplifying and packing


class Piece(NamedTuple):
    """Open groundings of one formula."""

    literals: np.ndarray
    negated: bool
    source: int
    location: str


def simplify(literals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the conjunctions that are still open, and masks of those always and never true.

    Literals are not repeated within a clause, and padding and spare clauses come last.
    """
    literals = np.sort(literals, axis=2)
    # Sorting puts a literal beside its copies and its opposite.
    differences = literals[..., 1:] ^ literals[..., :-1]
    spare = (differences == 1).any(axis=2) | (literals == TRUE).any(axis=2)
    always, never = spare.all(axis=1), (literals[..., -1] == FALSE).any(axis=1)
    literals[..., :-1][differences == 0] = FALSE
    literals[spare] = FALSE
    literals[spare, -1] = TRUE
    undecided = ~(always | never)
    literals = np.sort(literals[undecided], axis=2)[..., ::-1]
    if literals.shape[1] > 1:
        order = np.argsort(spare[undecided], axis=1, kind="stable")
        literals = np.take_along_axis(literals, order[..., None], axis=1)
    return literals, always, never


def separate_clauses(literals: np.ndarray) -> np.ndarray:
    """Make each clause a formula of its own, which means the same if the conjunction is hard."""
    return literals[literals[..., 0] != TRUE][:, None]


def by_size(literals: np.ndarray) -> Iterator[np.ndarray]:
    """Group simplified formulas of similar size, and cut each group to the size it needs."""
    clauses = (literals[..., 0] != TRUE).sum(axis=1)
    widths = (literals != FALSE).sum(axis=2).max(axis=1)
    classes = _size_class(clauses, widths)
    for each in np.flatnonzero(np.bincount(classes)):
        rows = classes == each
        yield literals[rows, : clauses[rows].max(), : widths[rows].max()]


def pack(pieces: list[Piece]) -> tuple[GroundFormulas, ...]:
    """Gather the pieces into one padded block for each sign and size class."""
    groups = defaultdict(list)
    for piece in pieces:
        groups[piece.negated, int(_size_class(*np.array(piece.literals.shape[1:])))].append(piece)
    return tuple(_block(groups[key]) for key in sorted(groups))


def _size_class(clauses: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Give sizes within a factor of two one class, but leave short single clauses unpadded."""
    height, breadth = np.frexp(clauses - 1)[1], np.frexp(widths - 1)[1]
    return 64 * height + breadth + ((clauses == 1) & (widths > 3))


def _block(pieces: list[Piece]) -> GroundFormulas:
    counts, clauses, widths = zip(*(piece.literals.shape for piece in pieces), strict=True)
    literals = np.full((sum(counts), max(clauses), max(widths)), FALSE, np.int32)
    literals[..., 0] = TRUE
    for piece, end in zip(pieces, np.cumsum(counts), strict=True):
        count, height, width = piece.literals.shape
        literals[end - count : end, :height, :width] = piece.literals
    sources = np.repeat(np.array([piece.source for piece in pieces], np.int32), counts)
    return GroundFormulas(StaticArray(literals), StaticArray(sources), pieces[0].negated)


# Dense tables

MOST_TABLE_ENTRIES = 2**26


def scope_groups(
    formulas: GroundFormulas, cardinalities: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and scopes of each group of formulas whose tables would have one shape."""
    scopes = Indicators(cardinalities).scopes(formulas.literals.array)
    shapes = np.append(cardinalities, 0)[scopes]
    order = np.lexsort(shapes.T)
    changes = np.flatnonzero(np.diff(shapes[order], axis=0).any(axis=1))
    for rows in np.split(order, changes + 1):
        yield rows, scopes[rows, : np.count_nonzero(shapes[rows[0]])]


def table_entries(scopes: Iterable[np.ndarray], cardinalities: np.ndarray) -> float:
    """Count the entries of dense tables over these blocks of scopes, without making them."""
    bits = (np.log2(cardinalities[block]).sum(axis=1) for block in scopes)
    return float(sum(np.exp2(np.minimum(each, 64)).sum() for each in bits))


def dense_blocks(
    blocks: tuple[GroundFormulas, ...], cardinalities: np.ndarray, weights: AnyArray
) -> list[FactorBlock]:
    """Tabulate each ground formula: its weight if true, and if false 0, or -inf if it is hard."""
    groups = [(each, *group) for each in blocks for group in scope_groups(each, cardinalities)]
    shapes = [cardinalities[scopes[0]].tolist() for *_, scopes in groups]
    entries = sum(len(g[1]) * math.prod(shape) for g, shape in zip(groups, shapes, strict=True))
    if entries > MOST_TABLE_ENTRIES:
        raise IntractableError(
            f"this needs the ground formulas as tables, which need 2^{math.log2(entries):.0f} "
            f"entries (the widest formula has {max(map(len, shapes))} variables), and the limit is "
            '2^26; marginals by "gibbs" and "mc-sat" work on the clauses themselves'
        )
    xp, indicators, dense = array_module(weights), Indicators(cardinalities), []
    for (formulas, rows, scopes), shape in zip(groups, shapes, strict=True):
        true = _truth_tables(formulas.literals.array[rows], scopes, shape, indicators)
        true ^= formulas.negated
        sources = formulas.sources.array[rows][:, None]
        if_true = xp.append(weights, 0.0)[sources]
        tables = xp.where(true, if_true, np.where(sources == HARD, -np.inf, 0.0))
        dense.append(FactorBlock(scopes, tables.reshape(len(rows), *shape)))
    return dense


def _truth_tables(
    literals: np.ndarray, scopes: np.ndarray, shape: list[int], indicators: Indicators
) -> np.ndarray:
    """Evaluate each conjunction at every assignment of its scope."""
    steps = strides(shape).astype(np.int32)
    sizes, assignments = np.array(shape, np.int32), np.arange(math.prod(shape), dtype=np.int32)
    every = np.ones((len(literals), len(assignments)), bool)
    for clause in np.moveaxis(literals, 1, 0):
        some = np.zeros_like(every)
        for literal in clause.T[..., None]:
            place = (scopes == indicators.variables_in(literal)).argmax(axis=1, keepdims=True)
            matches = assignments // steps[place] % sizes[place] == indicators.state[literal >> 1]
            some |= matches ^ (literal & 1).astype(bool)
        every &= some
    return every


# Hard formulas

SOLVER_SECONDS = 2.0
MOST_SOLVER_LITERALS = 50_000
_PROPAGATION_BUDGET = 2**27
_INFEASIBLE = 2


def rule_out_by_unit_clauses(
    block: GroundFormulas, cardinalities: np.ndarray, possible: np.ndarray
) -> None:
    """Clear from `possible` the states that break a hard clause about one variable."""
    hard = block.sources.array == HARD
    if block.negated or not hard.any():
        return
    variables, satisfies = satisfying_states(block.literals.array[hard], cardinalities)
    named = variables >= 0
    holds_anyway = (satisfies[..., 0] & ~named).any(axis=-1, keepdims=True)
    unit = named & (named.sum(axis=-1, keepdims=True) == 1) & ~holds_anyway
    np.logical_and.at(possible[:, : satisfies.shape[-1]], variables[unit], satisfies[unit])


def require_satisfiable(hard: Sequence[Piece], vocabulary: Vocabulary) -> None:
    """Raise if the hard formulas can quickly be proved unsatisfiable.

    This tries unit propagation, then two easy guesses, then an integer program if what is left is
    small.
    """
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
        unsatisfied = clauses @ true == 0
        clauses, origins = clauses[unsatisfied], origins[unsatisfied]
        choices = clauses @ may_hold
        if (choices == 0).any():
            reason = "this one fails given the evidence and what the others force"
            raise refuse(np.flatnonzero(choices == 0)[:1], reason)
        units = np.flatnonzero(choices == 1)
        if not len(units):
            break
        forced = (clauses[units].sum(axis=0) > 0) & may_hold
        indicators.enforce(forced, possible)
        if len(infeasible := indicators.without_state(possible)):
            variable = infeasible[0]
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
    """Build a (clauses, literals) matrix, and list each clause's piece.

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
    """Say whether every variable can take its first possible state, or every one its last."""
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
