"""Every command of 0.1.0 keeps its flags, its JSON keys and their meaning."""

import csv
from pathlib import Path

import numpy as np
import pytest

import jaxmc
from tests.releases.v0_1_0 import commands
from tests.releases.v0_1_0.record import differences, read

FLAGS, ANSWERS = read("flags"), read("json")


@pytest.fixture(autouse=True)
def in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_its_flags_and_defaults(command):
    assert differences(FLAGS[command], commands.flags_of(command), "the help") == []


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(line, marks=[] if line in commands.EXACT.splitlines() else pytest.mark.slow)
        for line in ANSWERS
    ],
)
def test_an_answer_keeps_its_keys_and_exact_values(line):
    assert differences(ANSWERS[line], commands.answer(line)) == []


def test_the_bounds_of_one_table_are_exact():
    facts = commands.answer("info pair.uai --beta 0.5")
    assert facts["energy_bounds"] == pytest.approx([-np.log(6), 0], abs=1e-5)
    assert facts["elimination_width"] == 1


def test_the_version_and_the_exit_status_of_bad_input():
    assert commands.run("--version") == (0, f"jaxmc {jaxmc.__version__}\n")
    assert commands.run("logz absent.uai") == commands.run("logz ising:2x2 --method no") == (2, "")


@pytest.mark.slow
def test_a_sweep_reports_and_saves_quantities_for_one_spin():
    line = "sweep ising:4x4 --beta 0.3 --output run.csv --output run.npz"
    (row,) = commands.answer(line)["rows"]
    spins = 1 - 2 * (np.arange(2**16)[:, None] >> np.arange(16) & 1).reshape(-1, 4, 4)
    energy = -(spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))).mean(axis=(1, 2))
    order, weights = np.abs(spins.mean(axis=(1, 2))), np.exp(-0.3 * 16 * energy)

    def mean(values):
        return np.average(values, weights=weights)

    exact = {
        "energy": mean(energy),
        "abs_magnetization": mean(order),
        "heat_capacity": 0.3**2 * 16 * (mean(energy**2) - mean(energy) ** 2),
        "susceptibility": 0.3 * 16 * (mean(order**2) - mean(order) ** 2),
        "binder": 1 - mean(order**4) / (3 * mean(order**2) ** 2),
    }
    (written,) = csv.DictReader(Path("run.csv").read_text().splitlines())
    with np.load("run.npz") as saved:
        for name, value in exact.items():
            assert abs(row[name] - value) < 4.5 * row[f"{name}_error"] < 0.15 * abs(value), name
            assert [float(written[name]), saved[name].item()] == pytest.approx([row[name]] * 2)
    assert row["lowest_energy"] == -32
