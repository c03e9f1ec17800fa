"""Sizes past which a network is refused, before its memory is taken."""

import math
from collections.abc import Sequence

from jaxmc.models.logic.formulas import Rule
from jaxmc.models.logic.normal_form import COUNTLESS
from jaxmc.models.logic.vocabulary import Vocabulary
from jaxmc.support.errors import IntractableError

MOST_ATOMS = 2**24
MOST_LITERALS = 2**27
# One grounding is built whole, with several working copies.
MOST_LITERALS_IN_ONE = 2**24
_ADVICE = "use smaller domains, or name the predicates that are fully observed in closed_world"


def require_few_atoms(vocabulary: Vocabulary) -> None:
    """A decided predicate takes no memory beyond its facts, so its atoms need only have numbers."""
    atoms = {each: math.prod(vocabulary.sides(each)) for each in vocabulary.predicates}
    for predicate, count in atoms.items():
        if count >= 2**63:
            raise IntractableError(
                f"{predicate.name} has {count:,} ground atoms, and the limit is 2^63"
            )
    if (total := sum(atoms[each] for each in vocabulary.open_predicates)) > MOST_ATOMS:
        largest = max(vocabulary.open_predicates, key=atoms.__getitem__)
        raise IntractableError(
            f"the grounding has {total:,} open atoms ({largest.name} has {atoms[largest]:,}), "
            f"and the limit is {MOST_ATOMS:,}; {_ADVICE}"
        )


def require_few_literals(sizes: Sequence[tuple[Rule, int, int]]) -> None:
    """Each rule comes with its number of groundings, and the literals in one of them."""
    for rule, count, work in sizes:
        if count and work > MOST_LITERALS_IN_ONE:
            raise IntractableError(
                f"{rule.location}: one grounding of this formula has {_spell(work)} literals as "
                f"clauses, and the limit is {MOST_LITERALS_IN_ONE:,}; {_ADVICE}"
            )
    total = sum(count * work for _, count, work in sizes)
    if total > MOST_LITERALS:
        rule, count, work = max(sizes, key=lambda size: size[1] * size[2])
        raise IntractableError(
            f"the grounding has {total:,} literals, and the limit is {MOST_LITERALS:,}. "
            f"The largest formula ({rule.location}) has {count:,} groundings of {work:,} "
            f"literals each; {_ADVICE}"
        )


def _spell(size: int) -> str:
    return f"{size:,}" if size < COUNTLESS else f"over {COUNTLESS:.0e}"
