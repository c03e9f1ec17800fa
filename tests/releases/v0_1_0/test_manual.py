"""The examples in the manual of 0.1.0 still run, and print what their comments said."""

from pathlib import Path

import pytest

import jaxmc
from tests.releases.v0_1_0 import commands
from tests.releases.v0_1_0.record import HERE

MANUAL = HERE / "manual"
PRINTS = {
    "README": ["certified 3008."],
    "bayesian-networks": ["0.71428", "-1.27296"],
    "marginals": ["16 configurations in 10 orbits"],
    "models": ["(32, 4, 2) (32, 4, 2, 2)"],
    "observables": ["(4, 2)", "(8, 1000, 3)"],
    "symmetry": ["[ 5  5 20]", "1552438800", "0.0606"],
}
WRITES = {
    "files": ["graph.uai", "graph.uai.evid", "graph.uai.PR", "graph.uai.MAR"],
    "markov-logic": ["smokers.uai", "smokers.uai.evid"],
    "observables": ["heat-capacity.png", "run.csv"],
}


@pytest.fixture(autouse=True)
def in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page == "README" else pytest.mark.slow)
        for page in sorted(path.name.removesuffix(".py.txt") for path in MANUAL.glob("*.py.txt"))
    ],
)
def test_the_python_of_a_page_runs(page, capsys):
    source = (MANUAL / f"{page}.py.txt").read_text()
    exec(compile(source, f"{page}.md", "exec"), {"__name__": __name__})
    out = capsys.readouterr().out
    assert bool(out) == any(line.startswith("print(") for line in source.splitlines())
    assert [text for text in PRINTS.get(page, []) if text not in out] == []
    assert [name for name in WRITES.get(page, []) if not Path(name).exists()] == []


def write_small_alarm():
    """The public network is not part of jaxmc. This one has the names that the commands use."""
    levels, given = ["LOW", "HIGH"], [[0.75, 0.25], [0.5, 0.5]]
    network = jaxmc.bayesian_network(
        {"LVFAILURE": [0.1, 0.9], "HR": given, "BP": given},
        {"HR": ["LVFAILURE"], "BP": ["LVFAILURE"]},
        states={"LVFAILURE": ["TRUE", "FALSE"], "HR": levels, "BP": levels},
    )
    jaxmc.save(network, "alarm.bif")


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [line for path in sorted(MANUAL.glob("*.sh.txt")) for line in path.read_text().splitlines()],
)
def test_a_command_runs(line):
    commands.run("examples .")
    write_small_alarm()
    Path("docs/figures").mkdir(parents=True)
    status, out = commands.run(line.removeprefix("jaxmc "))
    assert (status, bool(out)) == (0, True)
    words = line.split()
    for place, word in enumerate(words):
        if word in ("--output", "--plot", "--checkpoint"):
            assert Path(words[place + 1]).stat().st_size
