from math import inf, nan

import pytest

from jaxmc.runtime.budget import Budget
from jaxmc.support.table import Table, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-0.70453, 0.00123, "-0.7045 +/- 0.0012"),
        (1234.6, 56.0, "1235 +/- 56"),
        (0.5, 0.0, "0.5"),
        (0.5, nan, "0.5 +/- ?"),
        (nan, 0.1, "-"),
        (-inf, 0.1, "-inf"),
    ],
)
def test_a_value_is_shown_to_two_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


def test_a_table_aligns_its_text_and_escapes_its_html():
    table = Table("Run", ["beta", "m"], [["1", "<0.5"]], ["a & b"])
    assert table.text() == "Run\nbeta     m\n   1  <0.5\nnote: a & b"
    assert "<td>&lt;0.5</td>" in table.html()
    assert "a &amp; b" in table.html()


@pytest.mark.parametrize("show", [True, False, None])
def test_outside_a_terminal_progress_goes_to_standard_error_only_on_request(capsys, show):
    with (budget := Budget(progress=show)).shown("sampling", "sweeps", 10):
        budget.allow(1, 1)
    out, err = capsys.readouterr()
    assert (out, "sampling" in err) == ("", bool(show))
