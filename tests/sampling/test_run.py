import json
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

from jaxmc.sampling.diagnostics import Problem, explain
from tests.sampling.cases import sample_torus


@pytest.fixture(scope="module")
def run():
    # At the last beta the chains freeze into whatever valley is nearest.
    return jax.device_get(sample_torus(beta=(0.1, 0.3, 50.0)))


def test_rows_hold_plain_numbers_for_each_beta(run):
    rows = json.loads(json.dumps(run.summary().rows))
    assert [row["converged"] for row in rows] == [True, True, False]
    for name in ("beta", "energy", "binder_error", "r_hat"):
        np.testing.assert_array_equal([row[name] for row in rows], getattr(run, name))


def test_the_text_shows_values_with_errors_and_says_what_went_wrong(run):
    title, header, *lines = repr(run).splitlines()
    assert "1000 sweeps" in title
    assert header.split()[:3] == ["beta", "energy", "|m|"]
    beta, energy, plus_minus, error, *_, verdict = lines[1].split()
    assert (beta, plus_minus, verdict) == ("0.3", "+/-", "yes")
    assert float(error) == pytest.approx(run.energy_error[1], rel=0.05)
    assert float(energy) == pytest.approx(run.energy[1], abs=0.1 * float(error))
    assert lines[2].endswith("NO")
    assert lines[3] == "Kernel: PackedGibbs."
    assert lines[4].startswith("note: at beta 50: the chains disagree")


def test_the_html_holds_the_same_cells_and_notes(run):
    page, table = ElementTree.fromstring(f"<p>{run._repr_html_()}</p>"), run.summary()._tables()[0]
    assert [[cell.text for cell in row] for row in page.iter("tr")] == [table.header, *table.rows]
    assert table.notes[0] in "".join(page.itertext())


def test_a_traced_run_prints_but_has_no_summary(run):
    def inside(run):
        assert repr(run) == "Run(...)"
        run.summary()

    with pytest.raises(TypeError, match="needs concrete values"):
        jax.jit(inside)(run)


def test_every_problem_has_its_own_explanation():
    assert len(set(explain(sum(Problem)))) == len(Problem)
    assert explain(0) == []
