"""Small networks that between them have every shape of ground formula."""

import jaxmc

# Signed weights, CNF and negated CNF, a three-state variable, and evidence.
MIXED = jaxmc.markov_logic(
    """
    item = {A, B}
    colour = {Red, Green, Blue}
    P(item)
    Q(item)
    R(item, item)
    Has(item, colour!)
    0.7 P(x) <=> Q(x)
    -0.9 P(x) ^ R(x, y) => Q(y)
    1.1 EXIST y (R(x, y) ^ P(y))
    -0.6 Has(x, Red) v Q(x)
    0.8 Has(A, c) ^ Has(B, c)
    0.5 !P(A)
    Has(x, Blue) => P(x).
    """,
    evidence="R(A, A)\n!R(B, B)",
)

# No single change keeps exactly one side of each die up, or keeps Even in step with it.
DICE = jaxmc.markov_logic(
    """
    die = {A, B}
    side = {1, 2, 3}
    Up(die, side)
    Even(die)
    EXIST s Up(d, s).
    Up(d, s) ^ !(s = t) => !Up(d, t).
    Even(d) <=> Up(d, 2).
    1.2 Up(A, s) => Up(B, s)
    -0.8 Up(d, 1)
    0.9 Even(A) v Up(B, 3)
    """
)

# Hub is in many formulas of each weight, so its terms go in bundles.
STAR = jaxmc.markov_logic(
    """
    leaf = {1, ..., 37}
    Hub
    P(leaf)
    Q(leaf)
    0.3 Hub ^ P(x) => Q(x)
    0.2 Hub ^ Q(x) ^ P(x)
    """
)
