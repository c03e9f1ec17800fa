import tracemalloc

import numpy as np
import pytest

import jaxmc
from jaxmc.formats import limits

HEADER = "p = {A}\nS(p)\n"


def joined(separator, pattern, count):
    return separator.join(pattern.format(number) for number in range(count))


def nested(depth):
    """Each level changes the connective, so that none can be flattened."""
    return "".join(f"S(x) {'^v'[level % 2]} (" for level in range(depth)) + "S(x)" + ")" * depth


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("uai", f"MARKOV 1 {2 * 10**9} 0", "cardinality .* limit of 1,048,576"),
        ("uai", f"MARKOV {10**9} 2", "number of variables .* limit of 16,777,216"),
        ("uai", f"MARKOV 512 {'2 ' * 511} {10**6} 0", "limit of 524,288.* variable 511 of 512"),
        ("uai", f"MARKOV 2 {10**6} {10**6} 1 2 0 1 {10**12} 1", "limit of 134,217,728 entries"),
        ("mln", f"p = {{1,...,{10**12}}}", "1,000,000,000,000 constants"),
        ("mln", "p = {1,...,9, 10,...,4194305}", "4,194,305 constants"),
        ("mln", f"p = {{1,...,{'9' * 5000}}}", "up to 18 digits"),
    ],
    ids=lambda value: value[:24],
)
def test_a_small_file_that_declares_much_is_refused_before_allocating(
    write, name, content, message
):
    path = write(content, f"big.{name}")
    jaxmc.markov_logic(HEADER)  # Builds the parser.
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"big\.{name}, line 1\b.*{message}"):
            jaxmc.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 " + "!" * 5000 + "S(x)", "100 levels of nesting"),
        ("1 " + nested(limits.MOST_NESTING + 1), "100 levels of nesting"),
        (f"1 EXIST {joined(',', 'x{}', 2000)} S(x0)", "100 levels of nesting"),
        ("-" * 5000 + "1 S(x)", "100 levels of nesting"),
        ("1+" * 2000 + "1 S(x)", "100 levels of nesting"),
        ("1 " + joined(" <=> ", "S(x)", 14), "12 `<=>`"),
        ("1 " + joined(" v ", "S(x)", 4097), "4,096 atoms"),
        ("1 " + joined(" v ", "S(x{})", 61), "60 free variables"),
        (f"T({joined(',', 'p', 61)})", "60 arguments"),
        (joined("\n", "t{} = {{}}", 4096), "4,096 types"),
        ("1 S(x)\n" * 2**18, "65,536 formulas"),
    ],
    ids=lambda value: value[:24],
)
def test_a_program_past_a_limit_is_located(text, message):
    with pytest.raises(jaxmc.FormatError, match=rf"line \d+, column \d+: .* at most {message}"):
        jaxmc.markov_logic(HEADER + text)


@pytest.mark.parametrize(
    ("formula", "true_worlds"),
    [
        (nested(limits.MOST_NESTING), 1),
        ("S(x) => (" * limits.MOST_NESTING + "S(x)" + ")" * limits.MOST_NESTING, 2),
        ("(" * 5000 + "S(x)" + ")" * 5000, 1),
        (joined(" v ", "S(x{})", limits.MOST_ARGUMENTS), 1),
    ],
    ids=["connectives", "implications", "parentheses", "variables"],
)
def test_a_formula_at_the_limits_is_answered(formula, true_worlds):
    found = jaxmc.exact.eliminate(jaxmc.markov_logic(f"{HEADER}1 {formula}"))
    assert found.log_z == pytest.approx(np.log(true_worlds * np.e + 2 - true_worlds))


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("limits.MOST_STATES", "states of B within the limit of 1"),
        ("limits.MOST_TABLE_ENTRIES", "a table of B within the limit of 1 "),
        ("limits.MOST_VARIABLES", "at most 1 variables"),
    ],
)
def test_a_network_has_the_same_limits(write, monkeypatch, limit, message):
    text = "\n".join(
        f"variable {name} {{type discrete [{count}] {{{states}}};}} probability ({name}) {{{row};}}"
        for name, count, states, row in [("A", 1, "a", "table 1"), ("B", 2, "a b", "table 1 0")]
    )
    monkeypatch.setattr(f"jaxmc.formats.{limit}", 1)
    with pytest.raises(jaxmc.FormatError, match=f"line 2: expected {message}"):
        jaxmc.load(write(text, "big.bif"))
