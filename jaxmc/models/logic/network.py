"""The ground Markov logic network as a model: -E(x) = sum over formulas f of w_f n_f(x).

Here n_f counts the true groundings of f. The grounding is static structure, and the weights are the
only parameters.
"""

import dataclasses
import json
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmc.models.base import Model
from jaxmc.models.conditionals import LocalConditionals
from jaxmc.models.evidence import EvidenceLike, parse_evidence
from jaxmc.models.factors import FactorBlock, merge_blocks
from jaxmc.models.logic.clauses import (
    HARD,
    GroundFormulas,
    Indicators,
    dense_blocks,
    holds,
    rule_out_by_unit_clauses,
    scope_groups,
)
from jaxmc.models.logic.conditionals import ClauseConditionals
from jaxmc.models.logic.vocabulary import Vocabulary
from jaxmc.support import checks
from jaxmc.support.pytree import AnyArray, StaticArray, Tree, array_module, is_traced, static

UNKNOWN = 2


class Source(NamedTuple):
    """A formula as it could be written again, and where it stood: "smokers.mln, line 7"."""

    text: str
    location: str


@dataclasses.dataclass(frozen=True)
class Grounding:
    """Everything about a network but its weights.

    Attributes:
        soft: the formula behind each weight.
        hard: the formulas that must hold.
        blocks: the ground formulas that the evidence leaves open.
        satisfied: for each weight, how many groundings hold whatever the variables are.
        fixed: (variables, 2) rows of a variable and its state. The blocks no longer name them.
        facts: for each predicate, a row for each atom of the evidence: its constants' numbers, and
            then 0 (false), 1 (true) or UNKNOWN. Rows that only repeat the default are left out.
        named: for each domain, the numbers of the constants that formulas name.
        closed_world: the predicates whose atoms are false unless the evidence says otherwise.
        own_constants: for each domain, how many constants the program has. The evidence brought
            those that follow.
    """

    vocabulary: Vocabulary
    soft: tuple[Source, ...]
    hard: tuple[Source, ...]
    blocks: tuple[GroundFormulas, ...]
    satisfied: tuple[int, ...]
    fixed: StaticArray
    facts: tuple[StaticArray, ...]
    named: tuple[StaticArray, ...]
    closed_world: tuple[str, ...]
    own_constants: tuple[int, ...]

    @property
    def open_formulas(self) -> int:
        return sum(len(block.sources.array) for block in self.blocks)


class MarkovLogic(Model):
    """E = -sum of each formula's weight times its number of true groundings.

    A configuration that breaks a hard formula is forbidden at every beta.
    """

    structure: Grounding = static()
    weights: AnyArray
    """One for each of `formulas`, and NaN where none was written."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cardinalities.shape

    @property
    def cardinalities(self) -> np.ndarray:
        return self.structure.vocabulary.cardinalities

    @property
    def formulas(self) -> tuple[str, ...]:
        """Return the formulas that have a weight."""
        return tuple(source.text for source in self.structure.soft)

    def index(self, variable: object) -> int:
        if isinstance(variable, str):
            return self.structure.vocabulary.find(variable)[0]
        return super().index(variable)

    def with_weights(self, weights: ArrayLike) -> Self:
        """Return the same grounding with other weights, which may be traced."""
        weights = checks.real_array("weights", weights)
        checks.shape_among("weights", weights, {(len(self.formulas),): "one for each formula"})
        return dataclasses.replace(self, weights=weights)

    def with_evidence(self, evidence: EvidenceLike) -> Self:
        """Return the same grounding with more atoms observed, as in `{"Smokes(Anna)": True}`.

        The evidence that the network was grounded with always stays.
        """
        if isinstance(evidence, Mapping):
            evidence = self._by_variable(evidence)
        variables, states = self.structure.fixed.array.T
        given = parse_evidence(evidence, self.shape)
        if given is None:
            return super().with_evidence((variables, states))
        _, again, earlier = np.intersect1d(given.variables.array, variables, return_indices=True)
        if len(again) and (is_traced(given) or (given.values[again] != states[earlier]).any()):
            first = 0 if is_traced(given) else (given.values[again] != states[earlier]).argmax()
            name = self.structure.vocabulary.variable_name(variables[earlier[first]])
            raise ValueError(
                f"evidence must not change {name}, which the network was grounded with; "
                "ground it again with the new evidence"
            )
        variables = np.concatenate([given.variables.array, np.delete(variables, earlier)])
        values = array_module(given).concatenate([given.values, np.delete(states, earlier)])
        return super().with_evidence((variables, values))

    def true_groundings(self, spins: ArrayLike) -> Float[Array, "*batch formulas"]:
        """Count the groundings of each formula that hold in each configuration."""
        settled = np.array(self.structure.satisfied, float)
        return self._map_configurations(
            lambda one: self._counts_by_source(one)[:-1] + settled, spins
        )

    def require_parameters(self) -> None:
        if is_traced(self.weights) or not np.isnan(self.weights).any():
            return
        text, location = self.structure.soft[np.isnan(self.weights).argmax()]
        raise ValueError(
            f"{location}: inference needs a weight before the formula {text}, or a period after it "
            f"({np.isnan(self.weights).sum()} of {len(self.weights)} formulas have neither)"
        )

    def scopes(self) -> tuple[np.ndarray, ...]:
        blocks, sizes = self.structure.blocks, self.cardinalities
        return tuple(scopes for block in blocks for _, scopes in scope_groups(block, sizes))

    def factor_blocks(self) -> tuple[FactorBlock, ...]:
        weights = array_module(self.weights).asarray(self.weights)
        constant = FactorBlock(np.zeros((1, 0), np.int32), self.constant()[None])
        dense = dense_blocks(self.structure.blocks, self.cardinalities, weights)
        return merge_blocks([constant, *dense])

    def constant(self) -> AnyArray:
        """Compute the part of -E from groundings that hold whatever the variables are."""
        weights = array_module(self.weights).asarray(self.weights)
        return (weights * np.array(self.structure.satisfied, float)).sum()

    def describe(self) -> str:
        grounding = self.structure
        return (
            f"Markov logic network of {len(grounding.soft) + len(grounding.hard)} formulas, "
            f"grounded to {self.size} variables and "
            f"{grounding.open_formulas} open ground formulas"
        )

    def _energy(self, spins: Int[Array, " variables"]) -> Float[Array, ""]:
        counts = self._counts_by_source(spins)
        energy = -jnp.sum(self.weights * counts[:-1]) - self.constant()
        return jnp.where(counts[HARD] > 0, jnp.inf, energy)

    def _counts_by_source(self, spins: Int[Array, " variables"]) -> Int[Array, " formulas+1"]:
        """Count the true open groundings of each formula, and then the false hard ones."""
        truths = Indicators(self.cardinalities).truths(spins.astype(jnp.int32))
        counts = jnp.zeros(len(self.formulas) + 1, jnp.int32)
        for block in self.structure.blocks:
            # XLA would otherwise spend long folding whatever is computed from these constants.
            sources = jax.lax.optimization_barrier(jnp.asarray(block.sources.array))
            counted = holds(block, truths) ^ (sources == HARD)
            counts = counts.at[sources].add(counted.astype(jnp.int32))
        return counts

    def _by_variable(self, evidence: Mapping[Hashable, object]) -> dict[int, object]:
        vocabulary = self.structure.vocabulary
        states: dict[int, object] = {}
        for atom, value in evidence.items():
            variable = self.index(atom)
            name = vocabulary.variable_name(variable)
            if isinstance(atom, str) and vocabulary.predicate_of(variable).exclusive:
                if is_traced(value) or value != 1:
                    raise ValueError(f"evidence must name the true atom of {name}, not {atom}")
                value = vocabulary.find(atom)[1]
            if variable in states:
                raise ValueError(f"evidence must name each variable once, got {name} twice")
            states[variable] = value
        return states

    def _conditionals(self) -> LocalConditionals:
        return ClauseConditionals.of(self)

    def _incidence_count(self) -> int:
        return sum(block.literals.array.size for block in self.structure.blocks)

    def _kind_sizes(self) -> list[int]:
        vocabulary = self.structure.vocabulary
        return [len(vocabulary.variables_of(each)) for each in vocabulary.open_predicates]

    def _rule_out(self, possible: Bool[np.ndarray, "variables max_states"]) -> None:
        for block in self.structure.blocks:
            rule_out_by_unit_clauses(block, self.cardinalities, possible)

    def _fingerprint_terms(self) -> Iterator[str | ArrayLike]:
        grounding = self.structure
        yield from (self.cardinalities, self.weights)
        # Formulas and facts mean nothing without the constants that they range over.
        yield json.dumps([grounding.vocabulary.domains, grounding.vocabulary.predicates])
        yield from (source.text for source in (*grounding.soft, *grounding.hard))
        yield from (facts.array for facts in grounding.facts)
        yield from grounding.closed_world

    def _learnable(self) -> Self:
        xp = array_module(self.weights)
        weights = xp.where(xp.isnan(self.weights), 0.0, self.weights)
        return dataclasses.replace(self, weights=weights)

    def _parameters(self) -> dict[str, Tree]:
        return {"weights": self.weights}

    def _without_constant(self) -> Self:
        # Groundings that always hold add the same to every count, and would only cost digits.
        structure = dataclasses.replace(self.structure, satisfied=(0,) * len(self.formulas))
        return dataclasses.replace(self, structure=structure)
