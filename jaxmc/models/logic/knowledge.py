"""What the evidence says about each ground atom."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from jaxmc.models.logic.clauses import FALSE, TRUE, Indicators
from jaxmc.models.logic.formulas import Atom
from jaxmc.models.logic.vocabulary import Predicate, Vocabulary


class Knowledge:
    """The evidence as lookup tables. `facts` are as in `Grounding`, in row-major order."""

    def __init__(
        self, vocabulary: Vocabulary, facts: Sequence[np.ndarray], closed: Collection[str]
    ) -> None:
        self.vocabulary, self.closed = vocabulary, closed
        self.predicates = {each.name: each for each in vocabulary.predicates}
        self.facts = dict(zip(self.predicates, facts, strict=True))
        self.indicators = Indicators(vocabulary.cardinalities)
        self.possible = np.arange(len(self.indicators.variable)) > 0
        self._true_atoms = {}
        for predicate in vocabulary.predicates:
            if predicate.exclusive:
                self._require_a_value(predicate)
            if predicate.decided:
                arguments = list(self.facts[predicate.name].T[:-1])
                flat = np.resize(self._flat(predicate, arguments), len(self.facts[predicate.name]))
                self._true_atoms[predicate.name] = np.append(flat, np.iinfo(np.int64).max)
            else:
                self._rule_out(predicate)
        self._certain = self.indicators.certain(self.possible)
        literals = 2 * np.arange(len(self.possible), dtype=np.int32)
        self._literals = np.where(self._certain, TRUE, np.where(self.possible, literals, FALSE))

    def is_decided(self, atom: Atom) -> bool:
        return atom.predicate is None or self.predicates[atom.predicate].decided

    def look_up(self, predicate: Predicate, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """The truth of each atom of a decided predicate, and otherwise its literal."""
        if predicate.decided:
            flat, true = self._flat(predicate, arguments), self._true_atoms[predicate.name]
            return true[np.searchsorted(true, flat)] == flat
        variables, states = self.vocabulary.locate(predicate, arguments)
        return self._literals[self.indicators.first[variables] + states]

    def fixed(self) -> np.ndarray:
        """Rows of a variable and the only state left to it."""
        return np.c_[self.indicators.variable[self._certain], self.indicators.state[self._certain]]

    def exclusions(self) -> np.ndarray:
        """Literals that keep variables which are not fixed out of the states ruled out."""
        ruled_out = np.flatnonzero(~self.possible)[1:]
        loose = ~np.isin(self.indicators.variable[ruled_out], self.fixed()[:, 0])
        return (2 * ruled_out[loose] + 1).astype(np.int32)

    def _flat(self, predicate: Predicate, arguments: Sequence[np.ndarray]) -> np.ndarray:
        return self.vocabulary.ravel(predicate, arguments, range(len(arguments)))

    def _rule_out(self, predicate: Predicate) -> None:
        facts, own = self.facts[predicate.name], self.vocabulary.variables_of(predicate)
        if not own:
            return
        start, states = self.indicators.first[own.start], self.vocabulary.states_of(predicate)
        possible = self.possible[start : start + len(own) * states].reshape(len(own), states)
        located = self.vocabulary.locate(predicate, list(facts.T[:-1]))
        variable, state = (np.broadcast_to(part, len(facts)) for part in located)
        variable, value = variable - own.start, facts[:, -1]
        if predicate.name in self.closed:
            possible[:, 0 if predicate.exclusive else 1 :] = False
        possible[variable, state] = value != 0
        possible[variable[value == 1]] = False
        possible[variable[value == 1], state[value == 1]] = True

    def _require_a_value(self, predicate: Predicate) -> None:
        """Each variable of a predicate with a `!` needs a state that the evidence allows."""
        facts, closed = self.facts[predicate.name], predicate.name in self.closed
        sides = self.vocabulary.sides(predicate, predicate.keys)
        keys = self.vocabulary.ravel(predicate, list(facts.T), predicate.keys)
        keys = np.broadcast_to(keys, len(facts))
        states = self.vocabulary.states_of(predicate)
        if closed or not states:
            stuck = np.setdiff1d(np.arange(min(math.prod(sides), len(keys) + 1)), keys)
        else:
            denied, denials = np.unique(keys[facts[:, -1] == 0], return_counts=True)
            stuck = denied[denials == states]
        if len(stuck):
            cause = "the closed world" if closed else "the evidence"
            raise ValueError(
                f"contradictory evidence: {self.vocabulary.key_name(predicate, stuck[0])} needs "
                f"exactly one value, but {cause if states else 'an empty domain'} leaves it none"
            )
