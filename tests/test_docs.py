import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PINNED = {path.read_text() for path in ROOT.glob("tests/releases/*/manual/*.py.txt")}


def examples_of(page):
    return "\n".join(EXAMPLE.findall(page.read_text()))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.parent == ROOT else pytest.mark.slow)
        for page in PAGES
        if examples_of(page)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    if examples_of(page) in PINNED:
        pytest.skip("tests/releases runs the same examples")
    monkeypatch.chdir(tmp_path)
    exec(compile(examples_of(page), page.name, "exec"), {"__name__": __name__})


def test_links_lead_somewhere():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_each_name_in_the_table_of_the_papers_is_where_it_points():
    page = ROOT / "docs" / "papers.md"
    links = re.findall(r"\[`(\w+)`\]\(([^)]+\.py)\)", page.read_text())
    assert links
    for name, target in links:
        assert re.search(rf"^(def|class) {name}\b", (page.parent / target).read_text(), re.M), name


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_whole_with_its_plots(path):
    cells = [each for each in json.loads(path.read_text())["cells"] if each["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "error" not in {output["output_type"] for output in outputs}
    # `make check-package` runs that cell in a new environment.
    assert cells[0] == json.loads(NOTEBOOKS[0].read_text())["cells"][1]
    assert cells[0]["metadata"]["tags"] == ["install"]
