import csv
import dataclasses

import numpy as np
import pytest

from jaxmc.sampling.observables import as_observers
from jaxmc.sampling.state import packed_on_host
from tests.sampling.studies import (
    BETAS,
    CHAINS,
    COUPLINGS,
    REALIZATIONS,
    SWEEPS,
    THIN,
    average,
    first_run,
    mapped_run,
    ring,
)


@pytest.fixture
def run():
    # Without its state, since nothing but `spins=True` may read that.
    return dataclasses.replace(mapped_run(), realizations=REALIZATIONS, state=None)


def test_csv_holds_every_digit_and_names_the_realization(run, tmp_path):
    run.to_csv(tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    for name, expected in {
        "realization": np.arange(REALIZATIONS).repeat(len(BETAS)),
        "energy_error": run.energy_error,
        "overlap.binder": run.observed["overlap"].binder,
        "first.mean_error": run.observed["first"].standard_error,
    }.items():
        np.testing.assert_array_equal([float(row[name]) for row in rows], expected.ravel())


def test_npz_opens_without_pickle(run, tmp_path):
    path = tmp_path / "run.npz"
    run.to_npz(path)
    with np.load(path, allow_pickle=False) as file:
        saved = dict(file)
    assert (saved["format"], "spins" in saved) == (1, False)
    assert saved["realization"][:, 0].tolist() == list(range(REALIZATIONS))
    np.testing.assert_array_equal(saved["draws"], run.draws, strict=True)
    np.testing.assert_array_equal(saved["converged"], run.converged)
    np.testing.assert_array_equal(saved["observed.best.spins"], run.observed["best"].spins)
    mapped_run().to_npz(path, spins=True)
    with np.load(path) as file:
        np.testing.assert_array_equal(file["spins"], mapped_run().spins)
    average().to_npz(path)
    with np.load(path) as file:
        np.testing.assert_array_equal(file["energy_error"], average().energy_error)


def test_packed_spins_come_out_unpacked(tmp_path):
    plain = mapped_run()
    state = dataclasses.replace(plain.state, spins=packed_on_host(plain.spins, (6,)))
    packed = dataclasses.replace(plain, state=state)
    np.testing.assert_array_equal(packed.spins[1, 2], plain.spins[1, 2], strict=True)
    packed.to_npz(tmp_path / "run.npz", spins=True)
    with np.load(tmp_path / "run.npz") as file:
        np.testing.assert_array_equal(file["spins"], plain.spins, strict=True)


def test_a_failed_export_leaves_the_old_file(run, tmp_path):
    (path := tmp_path / "run.npz").write_text("old")
    with pytest.raises(ValueError, match="both be saved as"):
        dataclasses.replace(run, observed={"a": {"b": 1}, "a.b": 2}).to_npz(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_arviz_gets_chain_and_draw_first_and_the_trace_matches_the_draws(run):
    posterior = run.to_arviz()["posterior"]
    assert posterior["energy"].shape == (CHAINS, SWEEPS // THIN, REALIZATIONS, len(BETAS))
    spins = posterior["spins"]
    energy = -np.mean(COUPLINGS[None, None] * spins * np.roll(spins, -1, axis=-1), axis=-1)
    np.testing.assert_allclose(posterior["energy"], energy, atol=1e-5)
    np.testing.assert_allclose(posterior["magnetization"], spins.mean(axis=-1), atol=1e-6)


def test_draws_stand_in_for_a_trace_but_are_never_misaligned_with_one():
    run = first_run()
    scored = dataclasses.replace(run, observed={}).to_arviz(ring(COUPLINGS[0]))["posterior"]
    np.testing.assert_allclose(scored["energy"], run.to_arviz()["posterior"]["energy"], atol=1e-5)
    sparser = dataclasses.replace(run, draws=run.draws[:, :, 1::2])
    assert "spins" not in sparser.to_arviz()["posterior"]
    with pytest.raises(ValueError, match=r'observers=\["trace"\]'):
        dataclasses.replace(run, observed={}, draws=None).to_arviz()


def test_a_trace_is_bounded_and_blank_where_the_run_never_got():
    observer = as_observers(["trace"], ring(1.0), 10**9)["trace"]
    found = observer.result(np.ones((2, observer.points + 1, 2), np.float32), 3_500_000)
    assert found.energy.shape == (2, 1000)
    assert np.isfinite(found.energy).sum(axis=1).tolist() == [3, 3]
