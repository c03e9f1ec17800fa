import json

import pytest

from jaxmc.cli import main

TWO_VARIABLES = "MARKOV\n2\n2 3\n1\n2 0 1\n6\n1 2 3 4 5 6\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pair.uai").write_text(TWO_VARIABLES)
    (tmp_path / "pair.evid").write_text("1 0 1\n")
    (tmp_path / "broken.uai").write_text(TWO_VARIABLES.replace("5", "five"))

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def answer(run):
    def answer(line):
        code, out, _ = run(f"{line} --json")
        assert code == 0
        return json.loads(out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    return answer
