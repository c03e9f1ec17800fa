"""Read a Markov logic program and its evidence, and ground them."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.formats.limits import MOST_FORMULAS, MOST_PREDICATES
from jaxmc.formats.mln.arithmetic import weight_of
from jaxmc.formats.mln.database import Database, LogicEvidence
from jaxmc.formats.mln.signature import Signature
from jaxmc.formats.mln.syntax import Document, read_document
from jaxmc.formats.mln.templates import Template
from jaxmc.models import MarkovLogic
from jaxmc.models.logic.formulas import Rule
from jaxmc.models.logic.grounding import ground
from jaxmc.models.logic.network import UNKNOWN
from jaxmc.models.logic.normal_form import split_among_clauses
from jaxmc.models.logic.vocabulary import Vocabulary
from jaxmc.support.errors import IntractableError

# The end of a line that surely ends a formula or a declaration.
_LAST_LINE = re.compile(r"(?:\)|(?<!\.)\.)[^\S\n]*+\n\s*+(?![\^),}vV<=])")


def markov_logic(
    text: str,
    *,
    evidence: LogicEvidence = None,
    closed_world: Iterable[str] = (),
    split_weights: bool = False,
) -> MarkovLogic:
    """Ground a Markov logic network written in Alchemy's syntax.

    Args:
        text: declarations and formulas, as in a `.mln` file.
        evidence: the path or the text of a `.db` file, a mapping such as `{"Smokes(Anna)": True}`,
            or a list of those. Its constants join the domains.
        closed_world: the predicates whose atoms are false unless the evidence says otherwise.
            Any other is open, even if it has evidence, unless it is declared with a `*`.
        split_weights: share each formula's weight among its clauses, as Alchemy does.

    Raises:
        FormatError: if the text or the evidence is malformed, naming the line and column.
        IntractableError: if the grounding would be too large, giving its size.
        ValueError: if the hard formulas are found to be unsatisfiable.

    >>> model = markov_logic('''
    ...     Smokes(person)
    ...     Cancer(person)
    ...     1.5 Smokes(x) => Cancer(x)
    ... ''', evidence={"Smokes(Anna)": True, "Cancer(Bob)": False})
    >>> model.size, model.formulas
    (4, ('Smokes(x) => Cancer(x)',))
    """
    if not isinstance(text, str):
        raise TypeError(f"text must be a string (load reads files), got {type(text).__name__}")
    if "\n" not in text and text.lower().endswith(".mln"):
        raise ValueError(f"text must be the program itself; read a file with load({text!r})")
    return _network(Document("<text>", text), evidence, closed_world, split_weights)


def read_mln(
    path: Path, evidence: LogicEvidence, closed_world: Iterable[str], split_weights: bool
) -> MarkovLogic:
    return _network(read_document(path), evidence, closed_world, split_weights)


class Program:
    """A program as it was read, before any evidence."""

    def __init__(self, document: Document) -> None:
        self.document, self.signature = document, Signature()
        self.templates = _read_program(document.without_comments(), self.signature)
        self._own_constants = tuple(map(len, self.signature.constants))

    def closed(self, argument: str, names: Iterable[str]) -> tuple[str, ...]:
        """These predicates, and those declared with a `*`."""
        if not isinstance(names, Iterable):
            raise TypeError(f"{argument} must list names of predicates, got {names!r}")
        names, declared = (
            [names] if isinstance(names, str) else list(names),
            self.signature.predicates,
        )
        for name in names:
            if name not in list(declared):
                raise ValueError(
                    f"{argument} names the undeclared predicate {name!r}; "
                    f"expected some of {', '.join(declared)}"
                )
        return tuple(filter({*names, *self.signature.starred}.__contains__, declared))

    def grounded(
        self, facts: Mapping[str, np.ndarray], closed: tuple[str, ...], split_weights: bool
    ) -> MarkovLogic:
        if not isinstance(split_weights, bool):
            raise TypeError(f"split_weights must be True or False, got {split_weights!r}")
        decided = [name for name in closed if UNKNOWN not in facts[name][:, -1]]
        vocabulary = self.signature.vocabulary(decided)
        _require_variables(vocabulary, self.document)
        rules = _expand(self.templates)
        if split_weights:
            rules = [clause for rule in rules for clause in split_among_clauses(rule)]
        return ground(vocabulary, rules, list(facts.values()), closed, self._own_constants)


def _network(
    document: Document, evidence: LogicEvidence, closed_world: Iterable[str], split_weights: bool
) -> MarkovLogic:
    program = Program(document)
    closed, predicates = program.closed("closed_world", closed_world), program.signature.predicates
    database = Database(evidence, program.signature)
    facts = {name: database.facts(each, name in closed) for name, each in predicates.items()}
    return program.grounded(facts, closed, split_weights)


def _read_program(document: Document, signature: Signature) -> list[Template]:
    _require_few_statements(document)
    statements: list[Any] = document.parse("program").children
    for statement in statements:
        if statement.data == "domain":
            signature.declare_domain(statement, document)
    templates = []
    for written, tree, period in (each.children for each in statements if each.data == "rule"):
        if written and period:
            raise document.error(period, "a formula has a weight or a final period, not both")
        is_bare_atom = tree.data == "atom" and not written and not period
        if is_bare_atom and str(tree.children[1]) not in signature.predicates:
            signature.declare_predicate(tree, document)
        else:
            weight = None if period else weight_of(written, document) if written else math.nan
            templates.append(Template(tree, weight, signature, document))
    return templates


def _require_few_statements(document: Document) -> None:
    """Counting is far quicker than parsing."""
    ends = _LAST_LINE.finditer(document.text)
    for end in itertools.islice(ends, MOST_FORMULAS + MOST_PREDICATES, None):
        expected = f"expected at most {MOST_FORMULAS:,} formulas and {MOST_PREDICATES:,} predicates"
        raise document.error_at(document.text, end.start(), f"{expected}, which are the limits")


def _require_variables(vocabulary: Vocabulary, document: Document) -> None:
    if any(vocabulary.variables_of(each) for each in vocabulary.open_predicates):
        return
    if not vocabulary.predicates:
        reason = "it declares no predicate"
    elif not vocabulary.open_predicates:
        reason = "every predicate is closed"
    else:
        empty = ", ".join(domain.name for domain in vocabulary.domains if not domain.constants)
        reason = f"there are no constants in {empty}; declare some, or give evidence that has some"
    raise ValueError(f"{document.name}: the network has no variables, because {reason}")


def _expand(templates: list[Template]) -> list[Rule]:
    if (count := sum(template.count() for template in templates)) > MOST_FORMULAS:
        raise IntractableError(
            f"with `+` and `*` written out there are {count:,} formulas, most of all from "
            f"{max(templates, key=Template.count).location}, and the limit is {MOST_FORMULAS:,}"
        )
    return [rule for template in templates for rule in template.rules()]
