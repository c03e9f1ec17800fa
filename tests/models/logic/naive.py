"""Markov logic by its definition: one world, one grounding and one connective at a time.

A formula is a nested tuple: (predicate, *terms), ("=", a, b), (connective, *parts) or
(quantifier, variable, part).
"""

import itertools

CONNECTIVES = {
    "!": lambda a: not a,
    "^": lambda a, b: a and b,
    "v": lambda a, b: a or b,
    "=>": lambda a, b: b or not a,
    "<=>": lambda a, b: a == b,
}
QUANTIFIERS = {"EXIST": any, "FORALL": all}


def text(formula):
    head, *rest = formula
    if head == "!":
        return f"!{text(rest[0])}"
    if head in CONNECTIVES:
        return f"({text(rest[0])} {head} {text(rest[1])})"
    if head in QUANTIFIERS:
        return f"({head} {rest[0]} {text(rest[1])})"
    return f"({rest[0]} = {rest[1]})" if head == "=" else f"{head}({','.join(rest)})"


def free(formula):
    head, *rest = formula
    if head in CONNECTIVES:
        return set().union(*map(free, rest))
    if head in QUANTIFIERS:
        return free(rest[1]) - {rest[0]}
    return {term for term in rest if term.islower()}


def holds(formula, world, domains, binding):
    """`world` is the set of true atoms, and `domains` gives each variable its constants."""
    head, *rest = formula
    if head in CONNECTIVES:
        return CONNECTIVES[head](*(holds(part, world, domains, binding) for part in rest))
    if head in QUANTIFIERS:
        variable, body = rest
        bindings = (binding | {variable: constant} for constant in domains[variable])
        return QUANTIFIERS[head](holds(body, world, domains, each) for each in bindings)
    constants = [binding.get(term, term) for term in rest]
    return constants[0] == constants[1] if head == "=" else text((head, *constants)) in world


def groundings(formula, world, domains):
    """The truth of each grounding."""
    variables = sorted(free(formula))
    choices = itertools.product(*(domains[variable] for variable in variables))
    return [holds(formula, world, domains, dict(zip(variables, c, strict=True))) for c in choices]
