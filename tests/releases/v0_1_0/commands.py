"""The command line as a user meets it: through its help, its JSON and its exit status."""

import contextlib
import gc
import io
import json
import os
import re
import runpy
import shlex
import sys
from pathlib import Path
from unittest import mock

COMMANDS = ("", "logz", "marginals", "sweep", "info", "examples")
FILES = {
    "pair.uai": "MARKOV\n2\n2 3\n1\n2 0 1\n6\n1 2 3 4 5 6\n",
    "edges.txt": "1 2 0.5\n2 3 -1.25\n2 2 0.75\n",
}

EXACT = """
logz pair.uai
logz pair.uai --beta 0.5,2 --epsilon 0.1 --delta 0.01 --method exact --seed 3 --time-limit 60
logz ising:3x4 --beta 0.1:0.3:3 --coupling -0.5 --field 0.25 --open
logz ising:3x3 --lattice triangular --next-nearest 0.5 --evidence 2,1=-1
logz ising:2x2 --lattice honeycomb
logz potts:2x3
logz potts:2x3 --states 4 --lattice square
logz glass:3x3 --field 0.2
logz gaussian-glass:3x3 --disorder-seed 5
logz edges.txt --evidence 2=1
logz edges.txt --sign -1 --spins --evidence 2=1
logz edges.txt --binary --index-base 0
logz grid.uai --evidence grid.uai.evid --evidence 3=1
logz smokers.mln --evidence smokers.db --closed-world Friends --split-weights
marginals pair.uai --beta 0.5 --joint 0,1
marginals ising:2x2 --field 0.25 --symmetry none --query '(0,1),(1,1)'
marginals edges.txt --method exact
marginals espresso.bif --evidence Taste=sour --query Grind --joint Beans,Crema
marginals smokers.mln --evidence smokers.db --evidence '!Cancer(Ben)' --closed-world Friends --query Cancer
info pair.uai --beta 0.5
info ising:4x4
info potts:3x3 --evidence 0=1
info espresso.bif --evidence Taste=sour
info smokers.mln --evidence smokers.db --closed-world Friends
info glass.txt
"""
SAMPLED = """
sweep ising:4x4
sweep ising:4x4 --beta 0.2,0.3 --chains 4 --sweeps 20 --warmup 0 --start cold --observe staggered_magnetization --observe correlation --observe overlap --observe lowest_energy --observe trace
sweep glass:2x2 --beta 0.2,0.3 --realizations 3 --kernel tempering --rungs 4 --chains 2 --sweeps 20 --observe overlap
sweep pair.uai --kernel tempering --rungs 3 --sweeps 20
sweep pair.uai --kernel mc-sat --sweeps 20
sweep ising:4x4 --kernel metropolis --sweeps 20
marginals pair.uai --method gibbs --conditional --joint 0,1 --chains 8 --warmup 10 --start cold
marginals pair.uai --method cutset --cutset 0 --sweeps 50
logz pair.uai --beta 0.1 --epsilon 0.5 --method parallel --relaxation-bound 0.5 --max-updates 1e7
"""
SAMPLED += "".join(
    f"logz pair.uai --beta 0.1 --epsilon 0.5 --method {name}\n"
    for name in "anneal super kolmogorov importance mean-field bethe".split()
)
SAMPLED += "".join(
    f"marginals pair.uai --method {name} --sweeps 50\n"
    for name in "tempering mc-sat importance mean-field bp".split()
)


def run(line):
    """Run `jaxmc` with these arguments in this process, and return its exit status and output."""
    out, thresholds = io.StringIO(), gc.get_threshold()
    with (
        mock.patch.object(sys, "argv", ["jaxmc", *shlex.split(line, comments=True)]),
        # A cache directory that is already set keeps the command out of the user's home.
        mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR="", COLUMNS="80"),
        contextlib.redirect_stdout(out),
    ):
        try:
            runpy.run_module("jaxmc", run_name="__main__")
        except SystemExit as stop:
            return stop.code or 0, out.getvalue()
        finally:
            gc.set_threshold(*thresholds)
    return 0, out.getvalue()


def answer(line):
    """Run it with `--json`, after writing the files that it may read to the working directory."""
    for name, text in FILES.items():
        Path(name).write_text(text)
    assert run("examples .")[0] == 0
    status, out = run(f"{line} --json")
    assert status == 0
    return json.loads(out, parse_constant=_refuse)


def _refuse(word):
    raise ValueError(f"{word} is not strict JSON")


def _number_or_word(text):
    return float(text) if text[0].isdigit() else text


def flags_of(command):
    """Read from the help whether each flag takes a value, and the default that it shows."""
    status, out = run(f"{command} --help")
    assert status == 0
    flags = {}
    for entry in re.findall(r"^  (-.*(?:\n {3,}.*)*)", out, re.M):
        usage = re.split(r" {2,}|\n", entry)[0]
        words = re.split(r",? (?:/ )?", usage)
        default = re.search(r"\[default:\s+([^\s;\]]+)", entry)
        facts = {"takes a value": not words[-1].startswith("-")}
        facts |= {"default": _number_or_word(default[1])} if default else {}
        flags |= {word: facts for word in words if word.startswith("-")}
    return flags
