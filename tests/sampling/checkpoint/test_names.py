from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.sampling import checkpoint as names
from jaxmc.sampling.observables import LowestEnergy, LowestEnergyObserver


class Renamed(NamedTuple):
    best_spins: np.ndarray
    best_energy: np.ndarray


class Own(jaxmc.Observer):
    def init(self, snapshot):
        return snapshot.energy

    def update(self, carry, snapshot):
        return carry


def stored(observer, carry):
    return names.array_names({"observers": (carry,)}, [observer])["observers"][0]


def test_a_renamed_field_needs_only_the_left_side_of_the_table(monkeypatch):
    monkeypatch.setitem(names.FIELDS, Renamed, {"best_energy": "0", "best_spins": "1"})
    before = stored(LowestEnergyObserver(), LowestEnergy(np.zeros(1), np.zeros(2)))
    after = stored(LowestEnergyObserver(), Renamed(np.zeros(2), np.zeros(1)))
    assert (after.best_energy, after.best_spins) == before == ("observers.0.0", "observers.0.1")


@pytest.mark.parametrize("carry", [Renamed(np.zeros(2), np.zeros(1)), (np.zeros(1),)])
def test_a_built_in_carry_that_the_table_lacks_is_an_error(carry):
    with pytest.raises(LookupError, match=rf"{type(carry).__name__}\.\w+ has no stored name"):
        stored(LowestEnergyObserver(), carry)


def test_a_field_that_the_table_lacks_is_an_error(monkeypatch):
    monkeypatch.delitem(names.FIELDS[LowestEnergy], "spins")
    with pytest.raises(LookupError, match=r"LowestEnergy\.spins has no stored name"):
        stored(LowestEnergyObserver(), LowestEnergy(np.zeros(1), np.zeros(2)))


def test_no_two_fields_share_a_stored_name():
    for fields in names.FIELDS.values():
        assert len(set(fields.values())) == len(fields)


def test_a_users_carry_keeps_its_key_paths():
    found = stored(Own(), {"pair": Renamed(np.zeros(2), [np.zeros(1)])})
    expected = ["observers.0.pair.best_spins", "observers.0.pair.best_energy.0"]
    assert jax.tree.leaves(found) == expected


def test_a_public_kernel_keeps_its_stored_name_when_its_class_is_renamed(monkeypatch):
    class BitSliced(jaxmc.kernels.PackedGibbs):
        pass

    monkeypatch.setitem(names._KERNEL_NAMES, BitSliced, "PackedGibbs")
    ladder = jaxmc.Tempering(kernel=BitSliced)
    assert names.kernel_name(ladder) == "tempering of PackedGibbs down to beta 0.0"
