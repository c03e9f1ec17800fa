import dataclasses
import io
import subprocess
import sys

import numpy as np
import pytest

import jaxmc
from jaxmc import plot
from jaxmc.exact import eliminate
from jaxmc.plot.curves import exact_curve
from jaxmc.sampling.diagnostics import Estimate
from tests.sampling.cases import exact_observables
from tests.sampling.replay import cumulant_run, made_up_run
from tests.sampling.studies import CHAINS, COUPLINGS, REALIZATIONS, first_run, mapped_run, ring

matplotlib = pytest.importorskip("matplotlib")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label().startswith(label))
    return found.get_xydata().T


def test_matplotlib_is_optional():
    script = """
import sys, jaxmc
jaxmc.plot
assert "matplotlib" not in sys.modules
sys.modules["matplotlib"] = None
jaxmc.plot.configuration([1, -1])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert "jaxmc[plot]" in done.stderr.splitlines()[-1]


def test_a_new_figure_is_one_that_pyplot_shows():
    assert plot.configuration([1, -1]).figure is pyplot.gcf()


@pytest.mark.slow
def test_an_observable_has_its_errors_its_doubts_and_the_exact_curve():
    run, model = first_run(), ring(COUPLINGS[0])
    given = plot.configuration([1, -1]).figure.add_subplot()
    assert plot.observable(run, "heat_capacity", model, ax=given) is given
    bars = np.array(given.containers[0].lines[2][0].get_segments())[..., 1]
    np.testing.assert_allclose(bars.mean(axis=1), run.heat_capacity, rtol=1e-5)
    np.testing.assert_allclose(np.ptp(bars, axis=1) / 2, run.heat_capacity_error, rtol=1e-3)
    assert line(given, "not converged")[0].tolist() == [8.0]
    beta, value = line(given, "exact")[:, 10]
    assert value == pytest.approx(exact_observables(model, beta)["heat_capacity"])


@pytest.mark.parametrize(
    "model",
    [jaxmc.potts(21, 3, -0.7, 0.4), jaxmc.ising(30, field=0.2), jaxmc.ising((4, 6), 0.8)],
)
def test_closed_forms_agree_with_elimination(model):
    low, at, high = (eliminate(model, 0.5 + s).log_z / model.size for s in (-1e-3, 0, 1e-3))
    expected = {"energy": (low - high) / 2e-3, "heat_capacity": (low - 2 * at + high) / 4e-6}
    for name, value in expected.items():
        assert exact_curve(model, name, np.array([0.5])).values == pytest.approx(value, rel=1e-4)


def test_a_curve_is_drawn_only_for_the_model_that_it_solves():
    betas = np.array([0.44, 0.5])
    label, values = exact_curve(jaxmc.ising((64, 64)), "abs_magnetization", betas)
    assert "infinite" in label
    assert values == pytest.approx([0, 0.911319], abs=1e-6)
    for options in [
        {"field": 0.1},
        {"periodic": False},
        {"lattice": "triangular"},
        {"evidence": {(0, 0): 1}},
    ]:
        assert exact_curve(jaxmc.ising((8, 8), **options), "energy", betas) is None


@pytest.mark.slow
def test_the_sweep_figure_averages_realizations_and_renders():
    settings = dict(matplotlib.rcParams.copy().find_all("font|axes|lines|figure"))
    figure = plot.sweep_figure(dataclasses.replace(mapped_run(), realizations=REALIZATIONS))
    assert "overlap: Binder cumulant" in [ax.get_ylabel() for ax in figure.axes]
    blank = plot.sweep_figure(made_up_run(0.3, binder=np.nan), jaxmc.ising((2, 2)))
    assert len(blank.axes) == 4
    blank.savefig(io.BytesIO(), dpi=20)
    assert settings == dict(matplotlib.rcParams.find_all("font|axes|lines|figure"))


def test_a_name_is_never_taken_for_mathematics():
    name = r"$\nonsense^$ in \$" + "\x1b"
    run = made_up_run(0.3, observed={name: Estimate(*np.ones(len(Estimate._fields)))})
    ax = plot.binder({name: run}, quantity=f"{name}.mean")
    ax.figure.savefig(io.BytesIO(), dpi=20)  # Parsing the name would raise.
    assert ax.get_ylabel() == r"\$\nonsense^\$ in \\$\x1b: mean"


def test_binder_marks_the_crossing_of_the_largest_sizes():
    runs = {size: cumulant_run(size, np.linspace(0.431, 0.451, 9)) for size in (32, 8, 16)}
    assert line(plot.binder(runs), "crossing")[0] == pytest.approx(0.44, abs=1e-4)
    with pytest.warns(jaxmc.JaxmcWarning, match="no crossing is marked"):
        plot.binder({8: runs[8], 16: runs[8]})


def test_trace_and_correlation_draw_what_was_observed():
    run = first_run()
    lines = plot.trace(run, "magnetization", index=1).lines
    assert len(lines) == CHAINS
    np.testing.assert_array_equal(lines[2].get_ydata(), run.observed["trace"].magnetization[1, 2])
    drawn = plot.correlation(run, ring(1.0)).lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, run.observed["correlation"].function[1, :4])


@pytest.mark.parametrize("name", ["triangular", "honeycomb"])
def test_tiles_share_a_side_exactly_where_sites_share_a_bond(name):
    model = jaxmc.potts((3, 4), 5, periodic=False, lattice=name)
    spins = np.random.default_rng(0).integers(5, size=model.shape)
    (tiles,) = plot.configuration(spins, model).collections
    np.testing.assert_array_equal(tiles.get_array(), spins.ravel())
    corners = [set(map(tuple, path.vertices.round(6))) for path in tiles.get_paths()]
    touching = {
        (a, b) for b in range(model.size) for a in range(b) if len(corners[a] & corners[b]) == 2
    }
    assert touching == set(map(tuple, np.sort(model.structure.edge_list())))


def test_a_three_dimensional_lattice_is_sliced():
    spins = np.random.default_rng(0).choice([-1, 1], (3, 4, 5))
    np.testing.assert_array_equal(
        plot.configuration(spins, layer=2).images[0].get_array(), spins[2]
    )


@pytest.mark.parametrize(
    ("message", "draw"),
    [
        (r"run.spins\[0\]", lambda run: plot.configuration(run.spins, ring(1.0))),
        ("index must pick one", plot.trace),
        ("model is needed", lambda run: plot.trace(dataclasses.replace(run, observed={}), index=0)),
        ("quantity, of those", lambda run: plot.observable(run, "entropy")),
        ("model must be the one", lambda run: plot.correlation(run, jaxmc.ising(5))),
        ("no correlation function", lambda _: plot.correlation(made_up_run(0.3))),
    ],
)
def test_bad_arguments_are_named(message, draw):
    with pytest.raises(ValueError, match=message):
        draw(first_run())
