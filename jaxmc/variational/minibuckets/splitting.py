"""Which tables of each bucket are multiplied together. This reads scopes alone."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxmc.support.deadline import STEP, Deadline

# A hub's bucket would otherwise take quadratic time.
_MOST_CANDIDATES = 32


class MiniBucket(NamedTuple):
    scope: list[int]
    tables: list[int]
    """Factors by their number, and after them the messages, in the order that they are sent."""


def split_buckets(
    scopes: Sequence[list[int]], sizes: Sequence[int], entries: int, deadline: Deadline
) -> list[list[MiniBucket]]:
    """For each variable in turn, with tables as large as `entries` in all allow.

    If the factors alone need more, only those within another's scope are joined.
    """
    best, fits, too_large = (
        _split(scopes, sizes, entries, entries, deadline),
        0,
        entries.bit_length(),
    )
    if best is not None:
        return best
    while too_large - fits > 1:
        middle = (fits + too_large) // 2
        if (found := _split(scopes, sizes, 2**middle, entries, deadline)) is None:
            too_large = middle
        else:
            best, fits = found, middle
    return best or _split(scopes, sizes, 1, math.inf, deadline) or []


def _split(
    scopes: Sequence[list[int]],
    sizes: Sequence[int],
    largest: int,
    budget: float,
    deadline: Deadline,
) -> list[list[MiniBucket]] | None:
    def entries(scope: Iterable[int]) -> int:
        return math.prod(map(sizes.__getitem__, scope))

    waiting: list[list[tuple[int, list[int]]]] = [[] for _ in sizes]
    for number, scope in enumerate(scopes):
        waiting[scope[0]].append((number, scope))
    buckets, sent = [], len(scopes)
    for variable, tables in enumerate(waiting):
        groups: list[tuple[set[int], list[int]]] = []
        for number, scope in sorted(tables, key=lambda table: -entries(table[1])):
            deadline.spend(STEP)
            best, least_growth = None, math.inf
            for group in groups[-_MOST_CANDIDATES:]:
                growth = entries(each for each in scope if each not in group[0])
                if growth < least_growth and (growth == 1 or growth * entries(group[0]) <= largest):
                    best, least_growth = group, growth
            if best is None:
                groups.append(best := (set(), []))
            best[0].update(scope)
            best[1].append(number)
        bucket = [MiniBucket(sorted(scope), numbers) for scope, numbers in groups]
        buckets.append(bucket or [MiniBucket([variable], [])])
        for scope, _ in buckets[-1]:
            budget -= entries(scope)
            if len(scope) > 1:
                waiting[scope[1]].append((sent, scope[1:]))
            sent += 1
        if budget < 0:
            return None
    return buckets
