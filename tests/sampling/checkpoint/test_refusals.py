"""A file that is not this run's is refused by name, and left as it is."""

import json
import pickle
import re

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.runtime.loop import Driver
from tests.sampling.checkpoint.runs import MODEL, assert_same_bits, sample

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    sample(checkpoint=(path := tmp_path_factory.mktemp("saved") / "run.ckpt"))
    return path.read_bytes()


@pytest.fixture
def path(saved, tmp_path):
    (tmp_path / "run.ckpt").write_bytes(saved)
    return tmp_path / "run.ckpt"


def assert_refused(path, reason, **changes):
    before = path.read_bytes()
    with pytest.raises(jaxmc.CheckpointError, match=f"{re.escape(str(path))} .*{reason}"):
        sample(checkpoint=path, **changes)
    assert path.read_bytes() == before


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | changes.pop("header", {})
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with path.open("wb") as file:
        np.savez(file, **arrays | changes)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"model": jaxmc.ising((6, 6), field=0.11)}, "another model"),
        ({"model": jaxmc.ising((4, 9), field=0.1)}, "another model .*6x6"),
        ({"model": jaxmc.ising((6, 6), field=0.1, periodic=False)}, "another model"),
        ({"model": MODEL.with_evidence({0: 1})}, "another model"),
        ({"seed": 8}, "another key or seed"),
        ({"beta": (0.2, 0.6)}, re.escape("beta=[0.2, 0.5], not [0.2, 0.6]")),
        ({"chains": 6}, "chains=4, not 6"),
        ({"warmup": 50}, "warmup=40, not 50"),
        ({"kernel": "metropolis"}, "kernel=gibbs, not metropolis"),
        ({"start": "cold"}, "another start"),
        ({"observers": ["overlap"]}, "observers="),
        ({"sweeps": 40}, "has measured 60 sweeps, more than sweeps=40"),
    ],
)
def test_another_run_is_refused(path, changes, reason):
    assert_refused(path, reason, **changes)


def test_an_observer_that_changed_under_its_name_is_refused(tmp_path):
    def observers(site):
        return {"trace": "trace", "pair": lambda spins: spins[0, 0] * spins[0, site]}

    path, options = tmp_path / "run.ckpt", {"sweeps": 1000, "thin": None}
    first = sample(checkpoint=path, observers=observers(1), **options)
    assert_same_bits(sample(checkpoint=path, observers=observers(1), **options), first)
    assert_refused(path, "another observer called 'pair'", observers=observers(2), **options)
    options["sweeps"] = 2000
    assert_refused(path, "another observer called 'trace'", observers=observers(1), **options)


def test_a_truncated_file_is_refused(saved, path):
    for length in [0, 1, len(saved) - 1, *range(2, len(saved), len(saved) // 25)]:
        path.write_bytes(saved[:length])
        assert_refused(path, "truncated")


def test_a_changed_byte_is_refused_or_changes_nothing(saved, path):
    expected, refused = sample(), 0
    for place in np.random.default_rng(0).integers(len(saved), size=40):
        damaged = bytearray(saved)
        damaged[place] ^= 0x10
        path.write_bytes(damaged)
        try:
            assert_same_bits(sample(checkpoint=path), expected)
        except jaxmc.CheckpointError:
            refused += 1
        assert path.read_bytes() == damaged
    assert refused > 20


@pytest.mark.parametrize("contents", [b"beta,energy\n0.2,-0.4\n", pickle.dumps({"sweep": 1})])
def test_a_file_of_another_kind_is_refused(path, contents):
    path.write_bytes(contents)
    assert_refused(path, "not a jaxmc checkpoint")


def test_pickled_arrays_are_never_loaded(path):
    rewrite(path, spins=np.array([{}], object))
    assert_refused(path, "not a jaxmc checkpoint")


def test_a_later_format_asks_for_an_upgrade(path):
    rewrite(path, header={"format": 2, "jaxmc": "9.0"})
    assert_refused(path, "has format 2, from jaxmc 9.0; upgrade")


def test_a_path_that_cannot_be_written_fails_before_any_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(Driver, "advance", None)
    with pytest.raises(FileNotFoundError, match=r"absent.run\.ckpt'"):
        sample(checkpoint=tmp_path / "absent" / "run.ckpt")


def test_a_checkpoint_needs_the_host(tmp_path):
    with pytest.raises(ValueError, match="checkpoint needs the host"):
        jax.jit(lambda beta: sample(beta=beta, checkpoint=tmp_path / "run.ckpt"))(0.2)
