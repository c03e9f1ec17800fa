"""A name from a file stays text wherever it is shown."""

import csv
import html
import json

import jax
import pytest

import jaxmc
from jaxmc.cli import main
from jaxmc.sampling.summary import write_csv
from jaxmc.support.table import Table

NAME = "<b>[red]$x^$&amp;[/red]"
FILES = {
    "bif": 'variable "{0}" {{type discrete [1] {{"{0}"}};}} probability ("{0}") {{table 1;}}',
    "mln": 'p = {{"{0}"}}\nS(p)\n1 S(x)',
}


@pytest.mark.parametrize("kind", FILES)
def test_markup_is_shown_as_it_was_written(write, capsys, kind):
    path = write(FILES[kind].format(NAME), f"marked.{kind}")
    found = jaxmc.marginals(jax.random.key(0), jaxmc.load(path), method="exact")
    assert html.escape(NAME) in found._repr_html_()
    assert NAME not in found._repr_html_()
    for options in ([], ["--json"]):
        with pytest.raises(SystemExit, match="0"):
            main(["marginals", str(path), "--method", "exact", *options])
    text, payload = capsys.readouterr().out.strip().rsplit("\n", 1)
    assert NAME in text
    assert NAME in next(iter(json.loads(payload)["marginals"]))


@pytest.mark.parametrize("control", ["\x1b[2J", "\x9b2J", "\x07", "\x08", "\u202e"], ids=ascii)
@pytest.mark.parametrize(
    ("kind", "content"),
    [*FILES.items(), ("mln", "S{0}(p)"), ("uai", "MARKOV {0}")],
    ids=["bif", "quoted", "bare", "uai"],
)
def test_a_control_character_is_refused_and_not_echoed(write, kind, content, control):
    with pytest.raises(jaxmc.FormatError, match="line 1") as refusal:
        jaxmc.load(write(content.format(f"a{control}"), f"control.{kind}"))
    assert str(refusal.value).isprintable()


def test_evidence_cannot_bring_one_in(write):
    with pytest.raises(jaxmc.FormatError, match=r"facts\.db, line 2, column 5: .* got '\\x1b'"):
        jaxmc.markov_logic("S(p)", evidence=write('S(A)\nS("a\x1b[2J")', "facts.db"))


def test_a_table_spells_out_control_characters():
    table = Table("\x1b[2J", ["a\nb"], [["\t"]], ["\x07"])
    assert table.text().splitlines() == [r"\x1b[2J", r"a\nb", r"  \t", r"note: \x07"]


def test_a_spreadsheet_finds_no_formula_in_a_csv_file(tmp_path):
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "a\r=A1", 'a,"b']
    write_csv(tmp_path / "names.csv", [dict.fromkeys(names, -1.5), {name: name for name in names}])
    with (tmp_path / "names.csv").open(newline="") as file:
        header, numbers, words = csv.reader(file)
    assert header == words == [*(f"'{name}" for name in names[:5]), r"a\r=A1", 'a,"b']
    assert set(numbers) == {"-1.5"}
