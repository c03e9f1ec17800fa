from pathlib import Path

import pytest

from jaxmc.cli.app import USAGE
from jaxmc.examples import EXAMPLES, example_path


@pytest.mark.parametrize("command", USAGE)
def test_the_help_shows_each_example_on_one_line(run, command):
    _, out, _ = run(f"{command.removeprefix('jaxmc')} --help")
    assert {f"jaxmc {line}" for line in USAGE[command]} <= set(map(str.strip, out.splitlines()))


@pytest.mark.slow
@pytest.mark.parametrize("line", sorted({line for lines in USAGE.values() for line in lines}))
def test_the_examples_run(run, line):
    run("examples .")
    code, out, _ = run(line)
    assert (code, bool(out)) == (0, True)


def test_the_samples_are_all_listed_and_load(run):
    shipped = {path.name for path in example_path("grid.uai").parent.glob("[!_]*")}
    assert run("examples new/place")[0] == run("examples new/place")[0] == 0
    assert {path.name for path in Path("new/place").iterdir()} == shipped == set(EXAMPLES)
    for model in "espresso.bif", "glass.txt", "grid.uai --evidence new/place/grid.uai.evid":
        assert run(f"info new/place/{model}")[::2] == (0, "")


def test_a_file_of_the_same_name_is_kept(run):
    Path("glass.txt").write_text("mine")
    code, _, err = run("examples .")
    assert (code, "glass.txt exists" in err) == (2, True)
    assert (Path("glass.txt").read_text(), Path("grid.uai").exists()) == ("mine", False)


def test_an_unknown_sample_lists_the_others():
    with pytest.raises(ValueError, match=r"espresso\.bif"):
        example_path("../api.py")
