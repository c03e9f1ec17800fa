"""Scores of a Markov logic network from its clauses, in time linear in their literals.

How a new state of a variable changes each formula's count does not depend on the weights. So that
is found once for each example, and a step only weighs the changes.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmc.learning.scores import Scores
from jaxmc.models import MarkovLogic
from jaxmc.models.logic.clauses import HARD, TRUE, Indicators


class ClauseScores(Scores):
    """Literals are grouped three times over, and each array names the next group or an owner.

    A *mention* is a variable in a clause, a *role* is a variable in a ground formula, and a *stake*
    is a variable in all the groundings of one weight.
    """

    satisfies: Bool[Any, "mentions states"]
    variable_of_mention: Int[Any, " mentions"]
    clause_of_mention: Int[Any, " mentions"]
    role_of_mention: Int[Any, " mentions"]
    formula_of_clause: Int[Any, " clauses"]
    negated: Bool[Any, " formulas"]
    formula_of_role: Int[Any, " roles"]
    stake_of_role: Int[Any, " roles"]
    variable_of_stake: Int[Any, " stakes"]
    source_of_stake: Int[Any, " stakes"]

    @classmethod
    def of(cls, model: MarkovLogic) -> Self:
        indicators, size = Indicators(model.cardinalities), model.size
        literals, clauses, formula_of_clause, sources, negated = _flat_clauses(model)
        (clause, variable), mention = _pairs(clauses, indicators.variables_in(literals), size)
        matches = indicators.state[literals >> 1, None] == np.arange(model.max_states)
        satisfies = np.zeros((len(clause), model.max_states), bool)
        np.logical_or.at(satisfies, mention, matches ^ (literals & 1 > 0)[:, None])
        (formula, player), role = _pairs(formula_of_clause[clause], variable, size)
        (source, holder), stake = _pairs(sources[formula], player, size)
        mentions = satisfies, variable, clause, role
        return cls(*mentions, formula_of_clause, negated, formula, stake, holder, source)

    def features(self, states: Int[Array, " variables"]) -> Float[Array, "stakes states"]:
        """How many more groundings would hold."""
        present = states[self.variable_of_mention, None]
        supports = jnp.take_along_axis(self.satisfies, present.astype(jnp.int32), axis=1)
        supporters = _counts(supports, self.clause_of_mention, self.formula_of_clause)
        broken = _counts(supporters == 0, self.formula_of_clause, self.negated)
        broken, supporters = broken[self.formula_of_role], supporters[self.clause_of_mention]
        breaks, mends = (supporters == supports) & ~self.satisfies, supporters == 0
        change = _counts(breaks.astype(jnp.int32) - mends, self.role_of_mention, self.stake_of_role)
        gain = (broken + change == 0).astype(jnp.int32) - (broken == 0)
        gain = jnp.where(self.negated[self.formula_of_role, None], -gain, gain)
        return _counts(gain, self.stake_of_role, self.source_of_stake).astype(float)

    def scores(self, model: MarkovLogic, features: Any) -> Float[Array, "states variables"]:
        sources = self.source_of_stake[:, None]
        soft = jnp.append(model.weights, 0)[sources] * features
        terms = jnp.where((sources == HARD) & (features < 0), -jnp.inf, soft)
        return jax.ops.segment_sum(terms, self.variable_of_stake, model.size).T


def _counts(values: Array, groups: Array, like: Array) -> Array:
    return jax.ops.segment_sum(values.astype(jnp.int32), groups, len(like))


def _pairs(owners: np.ndarray, variables: np.ndarray, size: int) -> tuple[Any, np.ndarray]:
    """The distinct (owner, variable) pairs, and which of them each given pair is."""
    codes, numbers = np.unique(owners.astype(np.int64) * size + variables, return_inverse=True)
    return np.array(np.divmod(codes, size), np.int32), numbers.astype(np.int32)


def _flat_clauses(model: MarkovLogic) -> list[np.ndarray]:
    """Without padding: literals, their clauses, their formulas, and those's sources and signs."""
    parts: list[list[np.ndarray]] = [[*[np.zeros(0, np.int32)] * 4, np.zeros(0, bool)]]
    clauses = formulas = 0
    for block in model.structure.blocks:
        used, sources = block.literals.array[..., 0] != TRUE, block.sources.array
        rows = block.literals.array[used]
        named = rows > TRUE
        owners = clauses + np.nonzero(named)[0], formulas + np.nonzero(used)[0]
        parts.append([rows[named], *owners, sources, np.full(len(sources), block.negated)])
        clauses, formulas = clauses + len(rows), formulas + len(sources)
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
