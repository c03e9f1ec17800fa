import csv
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.exact import enumerate_configurations
from tests.sampling.cases import exact_observables

pytestmark = pytest.mark.slow

RING, RING_LINE = jaxmc.ising(6), "sweep ising:6 --beta 0.3,0.6 --chains 8"


def assert_close(row, **expected):
    for name, value in expected.items():
        assert abs(row[name] - value) < 4.5 * row[f"{name}_error"] < 0.2, name


@pytest.mark.parametrize("kernel", ["metropolis", "cluster", "mc-sat"])
def test_each_kernel_gives_the_exact_answer(answer, kernel):
    found = answer(f"{RING_LINE} --kernel {kernel}")
    assert "tempering" not in found
    for row in found["rows"]:
        assert_close(row, **exact_observables(RING, row["beta"]))
    assert found["rows"] != answer(RING_LINE)["rows"]


def test_the_potts_order_parameter(answer):
    (row,) = answer("sweep potts:6 --states 3 --beta 0.9 --chains 8")["rows"]
    exact = enumerate_configurations(jaxmc.potts(6, states=3), 0.9)
    commonest = np.max([np.mean(exact.configurations == state, axis=1) for state in range(3)], 0)
    assert_close(row, abs_magnetization=exact.probabilities @ (3 * commonest - 1) / 2)


@pytest.mark.parametrize(
    ("line", "rungs"),
    [
        (f"{RING_LINE} --kernel tempering --rungs 4", 4),
        ("marginals pair.uai --method tempering", 8),
    ],
)
def test_tempering_reports_swap_rates_and_round_trips(answer, run, line, rungs):
    ladder = answer(line)["tempering"]
    rates, trips = ladder["swap_rates"], ladder["round_trips"]
    assert (len(ladder["betas"]), len(rates)) == (rungs, rungs - 1)
    assert 0 < min(rates) < 1 < trips
    text = run(line)[1]
    assert f"{rungs} rungs, swap rate {min(rates):.2f} at least" in text
    assert f"{trips} round trips" in text


def test_a_glass_is_averaged_on_screen_and_saved_by_realization(answer):
    found = answer(
        "sweep gaussian-glass:6 --disorder-seed 5 --realizations 3 --beta 0.5 --chains 8 "
        "--observe overlap --observe lowest_energy --output run.csv --output run.npz"
    )
    rows = list(csv.DictReader(Path("run.csv").read_text().splitlines()))
    rows = [{name: float(row[name]) for name in row if "converged" not in name} for row in rows]
    with np.load("run.npz") as file:
        best = file["observed.lowest_energy.spins"]
    glasses = jaxmc.spin_glass(jax.random.key(5), 6, "gaussian", realizations=3)
    for glass, row, spins in zip(glasses, rows, best, strict=True):
        assert_close(row, **exact_observables(glass, 0.5))
        assert glass.energy(spins) == pytest.approx(
            enumerate_configurations(glass).energies.min(), 1e-5
        )
    (average,), name = found["rows"], "overlap.mean_square"
    assert average[name] == pytest.approx(np.mean([row[name] for row in rows]), 1e-5)
    assert found["realizations"] == 3


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_the_plot_has_the_format_of_its_name_and_needs_no_pyplot(run, name, start, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert run(f"{RING_LINE} --plot {name}")[0] == 0
    assert Path(name).read_bytes().startswith(start)


def test_a_checkpoint_resumes_its_own_run_and_refuses_another(answer, run):
    # More sweeps than the first chunks hold, so that the limit is sure to stop it.
    whole = f"{RING_LINE} --warmup 0 --sweeps 20000"
    line = f"{whole} --checkpoint saved"
    code, out, err = run(f"{line} --time-limit 1e-9 --json")
    assert (code, 0 < json.loads(out)["sweeps"] < 20000) == (0, True)
    assert "run it again with saved" in err
    assert answer(line) == answer(whole)
    saved = Path("saved").read_bytes()
    code, out, err = run(f"{line} --coupling 0.5")
    assert (code, out, Path("saved").read_bytes()) == (2, "", saved)
    assert "is from a run with another model" in err


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr("jaxmc.sampling.sample", lambda *_, **__: pytest.fail("the run began"))


@pytest.mark.usefixtures("no_sampling")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--output run.txt", "--output must end in one of .csv, .npz"),
        ("--output run.csv --output absent/run.npz", "cannot write absent/run.npz: No such file"),
        ("--output pair.uai/run.csv", "Not a directory"),
        ("--plot run", "--plot must end in"),
        ("--plot absent/run.png", "--plot cannot write"),
        ("--checkpoint .", "it is not a file"),
        ("--checkpoint absent/run", "--checkpoint cannot write"),
        ("--checkpoint run.npz --output ./run.npz", "a file of its own"),
        ("--observe entropy", "--observe must be one of"),
        ("--rungs 4", "--rungs applies to --kernel tempering"),
        ("--realizations 2", "--realizations applies to glasses"),
    ],
)
def test_mistakes_are_caught_before_the_run_and_leave_no_file(run, tmp_path, options, message):
    before = set(tmp_path.iterdir())
    code, out, err = run(f"{RING_LINE} {options}")
    assert (code, out, set(tmp_path.iterdir())) == (2, "", before)
    assert message in err


@pytest.mark.usefixtures("no_sampling")
def test_a_missing_matplotlib_is_named_before_the_run(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    code, _, err = run(f"{RING_LINE} --plot run.png")
    assert (code, err) == (2, "error: plots need matplotlib: pip install 'jaxmc[plot]'\n")


def test_arrays_with_nowhere_to_go_get_a_warning(run):
    assert "only --output FILE.npz keeps" in run(f"{RING_LINE} --observe trace --chains 0")[2]


def test_a_closed_pipe_does_not_cost_the_files(run, monkeypatch):
    def closed(_):
        raise BrokenPipeError

    monkeypatch.setattr("jaxmc.cli.outputs.print_json", closed)
    run(f"{RING_LINE} --json --output run.csv")
    assert len(Path("run.csv").read_text().splitlines()) == 3
