import json
import os
import sys

import pytest

from jaxmc import doctor
from jaxmc.kernels import select
from jaxmc.kernels.lattice import LatticeGibbs


class TooWarm(LatticeGibbs):
    def prepare(self, model, beta):
        return super().prepare(model, 0.85 * beta)


class Mismeasuring(LatticeGibbs):
    def measure(self, model, parameters, state):
        energy, magnetization = super().measure(model, parameters, state)
        return energy[::-1], magnetization


class Raising(LatticeGibbs):
    def sweep(self, keys, parameters, state):
        raise RuntimeError("no such instruction\nand a long account of it")


@pytest.fixture
def only(monkeypatch):
    """Check these kernels and nothing else."""

    def only(*kernels):
        monkeypatch.setattr(doctor, "KERNELS", [select.Row("gibbs", each) for each in kernels])
        monkeypatch.setattr(doctor, "_other_packed_models", dict)
        monkeypatch.setattr(doctor, "_VERB_CHECKS", {})

    return only


@pytest.mark.slow
def test_every_listed_kernel_passes_here(answer):
    report = answer("doctor")
    assert (report["passed"], report["notes"]) == (True, [])
    assert "cpu" in report["device"]
    assert report["updates_per_ns"] > 0
    passed = {check["name"] for check in report["checks"] if check["passed"]}
    assert passed > {row.kernel.__name__ for row in select.KERNELS}


def test_a_broken_kernel_fails_and_the_others_still_run(run, only):
    only(TooWarm, Raising, Mismeasuring, LatticeGibbs)
    code, out, _ = run("doctor --json")
    report = json.loads(out)
    assert (code, report["passed"]) == (1, False)
    assert [check["passed"] for check in report["checks"]] == [False, False, False, True]
    assert report["checks"][1]["detail"] == "RuntimeError: no such instruction"


def test_the_text_names_what_failed(run, only):
    only(Raising)
    code, out, _ = run("doctor")
    assert code == 1
    assert "FAILED  Raising" in out
    assert "1 of 1 checks failed" in out


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for nvidia-smi is a shell script")
@pytest.mark.parametrize(("platforms", "remedy"), [("", "jax[cuda12]"), ("cpu", "JAX_PLATFORMS")])
def test_it_says_when_jax_cannot_use_a_gpu(platforms, remedy, run, only, tmp_path, monkeypatch):
    tool = tmp_path / "nvidia-smi"
    tool.write_text("#!/bin/sh\necho 'GPU 0: Tesla T4 (UUID: GPU-0)'\n")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    only(LatticeGibbs)
    code, out, _ = run("doctor")
    assert code == 0
    assert "a GPU is present (GPU 0: Tesla T4), but JAX cannot use it" in out
    assert remedy in out


def test_a_backend_that_cannot_start_is_a_failure_and_no_traceback(run, monkeypatch):
    def refuse():
        raise RuntimeError("Unable to initialize backend 'cuda'")

    monkeypatch.setattr(doctor.jax, "devices", refuse)
    code, out, _ = run("doctor --json")
    assert (code, json.loads(out)["device"]) == (1, "none")
