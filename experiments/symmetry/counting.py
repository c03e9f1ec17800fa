"""Exact marginals of the networks without transitivity, by counting.

Given who smokes or has asthma, all other atoms are independent, so they can be summed out. The
evidence may fix Smokes atoms, and make Friends(x, y) true for people x whose Smokes is fixed.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class _Evidence(NamedTuple):
    """`smokes` is 0, 1, or -1 for unknown."""

    smokes: np.ndarray
    friends: np.ndarray

    @classmethod
    def of(cls, model: Any) -> "_Evidence":
        states = np.full(model.size, -1)
        states[model.observed] = model.observed_states
        vocabulary = model.structure.vocabulary
        smokes, friends = (
            states[vocabulary.variables_of(vocabulary.predicate(name))]
            for name in ("Smokes", "Friends")
        )
        return cls(smokes, friends.reshape(len(smokes), -1) == 1)


def smokers_marginals(model: Any) -> np.ndarray:
    """The chance that each atom is true."""
    known, exp = _Evidence.of(model), math.exp
    # Summed over Friends(x, y): a pair where only x smokes, and any other pair.
    tense, calm = exp(5.7) + 1, exp(1.1) * (exp(4.6) + 1)
    pair, free = math.log(tense / calm), known.smokes < 0
    if_only_x = np.where(known.friends, -1.1, pair)
    own = math.log((exp(2.3) + exp(1.5)) / (exp(2.9) * (exp(2.3) + 1)))
    fields = own - if_only_x[known.smokes == 1].sum(axis=0) + pair * np.sum(known.smokes == 0)
    fields, people = fields[free].round(12), int(free.sum())

    @functools.cache
    def log_weight(*smoking: float) -> float:
        """Of the worlds in which distinct people with these fields smoke."""
        rest = fields.tolist()
        by_count = np.r_[np.full(len(smoking), -np.inf), sum(smoking)]
        for field in smoking:
            rest.remove(field)
        for field in rest:
            by_count = np.logaddexp(np.r_[by_count, -np.inf], np.r_[-np.inf, by_count + field])
        counts = np.arange(people + 1)
        return special.logsumexp(by_count + pair * counts * (people - counts))

    smokes = known.smokes.astype(float)
    smokes[free] = [exp(log_weight(field) - log_weight()) for field in fields]
    both = np.outer(smokes, smokes)
    for (x, one), (y, other) in itertools.permutations(
        zip(free.nonzero()[0], fields, strict=True), 2
    ):
        both[x, y] = exp(log_weight(one, other) - log_weight())
    np.fill_diagonal(both, smokes)
    only_x = smokes[:, None] - both
    friends = np.where(known.friends, 1, only_x / tense + (1 - only_x) * exp(1.1) / calm)
    cancer = smokes * special.expit(1.5 - 2.3) + (1 - smokes) * special.expit(-2.3)
    return np.concatenate([smokes, cancer, friends.ravel()])


def asthma_marginals(model: Any) -> np.ndarray:
    """Sums over which known non-smokers have asthma, and over the number of smokers."""
    known = _Evidence.of(model)
    free, abstainers = known.smokes < 0, np.flatnonzero(known.smokes == 0)
    log_total, means = -np.inf, [0.0, 0.0, 0.0]
    for chosen in itertools.product((False, True), repeat=len(abstainers)):
        asthmatics = abstainers[list(chosen)]
        barred = known.friends[asthmatics].any(axis=0)
        if (known.smokes[barred] == 1).any():
            continue
        eligible = free & ~barred
        for more in range(eligible.sum() + 1):
            # Each smoker halves an asthmatic's weight, by ruling out one Friends atom.
            odds, pool = 0.5 ** (more + np.sum(known.smokes == 1)), int(eligible.sum())
            log_weight = math.log(math.comb(pool, more)) + len(asthmatics) * math.log(odds)
            log_weight += (free.sum() - more) * math.log(2 + 2 * odds)
            smokes = (known.smokes == 1) + eligible * more / max(pool, 1)
            asthma = free * (1 - smokes) * odds / (1 + odds)
            asthma[asthmatics] = 1
            clash = np.outer(asthma, smokes)
            if more < pool and pool > 1:
                clash[np.ix_(eligible, eligible)] *= pool / (pool - 1)
            np.fill_diagonal(clash, 0)
            log_total = np.logaddexp(log_total, log_weight)
            share = math.exp(log_weight - log_total)
            found = asthma, smokes, clash
            means = [(1 - share) * old + share * new for old, new in zip(means, found, strict=True)]
    asthma, smokes, clash = means
    friends = np.where(known.friends, 1, (1 - clash) / 2)
    return np.concatenate([asthma, smokes, (1 + smokes) / 2, friends.ravel()])
