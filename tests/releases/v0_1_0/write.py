"""The script that wrote the record, the fixtures and the examples. It is kept to show their origin.

It ran in a checkout of the release, with that checkout first on the path and this clone second:

    PYTHONPATH=.:CLONE python -B -m tests.releases.v0_1_0.write api values commands runs manual
"""

import contextlib
import enum
import json
import re
import subprocess
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np

import jaxmc
from tests.releases.v0_1_0 import commands, expressions, runs
from tests.releases.v0_1_0.record import ANY_LIST, ANY_VALUE, HERE, plain
from tests.releases.v0_1_0.signatures import find, parameters_of

COMMIT = "ed9f3d3"
RELEASE = Path(jaxmc.__file__).parents[1]
# Wording, and bounds that a later release may tighten.
UNPROMISED = "model kernel symmetry assumed_.* energy_bounds dobrushin_bound elimination_width"
# What a sampled answer holds that does not depend on random bits.
SETTLED = "beta sweeps method epsilon delta realizations variables states"


def folder(name):
    (HERE / name).mkdir(exist_ok=True)
    return HERE / name


def dump(name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (folder("record") / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_api():
    page, record = (RELEASE / "docs" / "api.md").read_text(), {}
    for module, section in re.findall(r"^## `([\w.]+)`\n(.*?)(?=^## |\Z)", page, re.M | re.S):
        record |= {f"{module}.{name}": {} for name in import_module(module).__all__}
        for kind, rows in re.findall(r"^\| (\w+) \|.*\n\|-.*\n((?:\|.*\n)+)", section, re.M):
            for name, rest in re.findall(r"^\| `(\w+).*?` \| (.*) \|$", rows, re.M):
                record[f"{module}.{name}"] = described(find(f"{module}.{name}"), kind, rest)
    dump("api", record)


def described(found, kind, listed):
    entry = {"parameters": parameters_of(found)} if kind == "Call" else {}
    if kind == "Class":
        members = re.findall(r"`(\w+)(\(?).*?`", listed)
        entry["attributes"] = [name for name, is_called in members if not is_called]
        methods = (name for name, is_called in members if is_called)
        entry["methods"] = {name: parameters_of(getattr(found, name)) for name in methods}
    if not isinstance(found, type):
        return entry
    public = [
        f"jaxmc.{name}" for name in jaxmc.__all__ if getattr(jaxmc, name) in found.__mro__[1:]
    ]
    built_in = [f"builtins.{b.__name__}" for b in found.__mro__ if b.__module__ == "builtins"]
    entry["bases"] = public + built_in
    if issubclass(found, tuple):
        entry["fields"] = found._fields
    if issubclass(found, enum.IntFlag):
        entry["bits"] = {each.name: each.value for each in found}
    if found in (jaxmc.Kernel, jaxmc.Observer):
        entry["abstract"] = sorted(found.__abstractmethods__)
    return entry


def write_values():
    models = {
        "square.uai": expressions.subject("square").with_evidence({1: -1}),
        "lawn.bif": expressions.subject("wet"),
        "smokers.mln": expressions.subject("smokers"),
        "triangle.txt": expressions.subject("triangle"),
        "tables.uai.gz": expressions.subject("tables"),
    }
    for name, model in models.items():
        jaxmc.save(model, folder("files") / name)
    lines = (expressions.QUICK + expressions.SLOW).splitlines()
    dump("values", {line: expressions.value_of(line) for line in lines if line})


def write_commands():
    dump("flags", {name: commands.flags_of(name) for name in commands.COMMANDS})
    lines = dict.fromkeys(commands.EXACT.splitlines(), False)
    lines |= dict.fromkeys(commands.SAMPLED.splitlines(), True)
    dump("json", {line: promised(commands.answer(line), lines[line]) for line in lines if line})


def promised(answer, is_sampled, key=""):
    if key == "notes":
        return ANY_LIST
    if isinstance(answer, dict):
        return {name: promised(each, is_sampled, name) for name, each in answer.items()}
    if isinstance(answer, list):
        return [promised(each, is_sampled, key) for each in answer]
    is_loose = re.fullmatch(UNPROMISED.replace(" ", "|"), key)
    return ANY_VALUE if is_loose or (is_sampled and key not in SETTLED.split()) else answer


def write_runs():
    energies = {}
    for name in runs.RUNS:
        path = folder("checkpoints") / f"{name}.ckpt"
        path.unlink(missing_ok=True)
        run = runs.sample(name, path, time_limit=1e-9 if name in runs.STOPPED else None)
        run.to_npz(path.with_suffix(".npz"), spins=True)
        energies[name] = plain(exact_energy(**runs.arguments(name)))
    dump("energies", energies)


def exact_energy(model, beta, **_):
    """Differentiate log Z, in float64, for the mean energy of a variable."""
    if isinstance(model, list):
        return [exact_energy(each, beta) for each in model]
    if np.ndim(beta):
        return [exact_energy(model, each) for each in beta]
    below, above = (jaxmc.exact.eliminate(model, beta + step).log_z for step in (-1e-4, 1e-4))
    return (below - above) / 2e-4 / model.size


def write_manual():
    for page in RELEASE / "README.md", *(RELEASE / "docs").glob("*.md"):
        text = page.read_text()
        if blocks := re.findall(r"```python\n(.*?)```", text, re.S):
            (folder("manual") / f"{page.stem}.py.txt").write_text("\n".join(blocks))
        shell = "".join(re.findall(r"^```\w*\n(.*?)^```", text, re.S | re.M))
        if lines := re.findall(r"^jaxmc .*\n", shell, re.M):
            (folder("manual") / f"{page.stem}.sh.txt").write_text("".join(lines))


if __name__ == "__main__":
    head = subprocess.check_output(["git", "-C", RELEASE, "rev-parse", "HEAD"], text=True)
    if not head.startswith(COMMIT):
        sys.exit(f"jaxmc must come from a checkout of {COMMIT}")
    warnings.simplefilter("ignore", jaxmc.JaxmcWarning)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for part in sys.argv[1:]:
            globals()[f"write_{part}"]()
