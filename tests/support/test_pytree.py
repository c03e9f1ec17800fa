import dataclasses

import jax
import numpy as np
import pytest

from jaxmc.support.pytree import PyTree, StaticArray, is_staged, is_traced, static


class Labelled(PyTree):
    value: float
    label: str = static()


def test_a_subclass_is_frozen_and_its_static_fields_are_not_leaves():
    doubled = jax.tree.map(lambda leaf: 2 * leaf, Labelled(1.5, "a"))
    assert (doubled.value, doubled.label) == (3.0, "a")
    with pytest.raises(dataclasses.FrozenInstanceError):
        doubled.value = 0.0


def test_static_arrays_compare_by_shape_and_content():
    square = np.arange(4).reshape(2, 2)
    assert len({StaticArray(square.T), StaticArray([[0, 2], [1, 3]])}) == 1
    assert StaticArray(square) != StaticArray(square.T)
    assert StaticArray(square) != StaticArray(square.ravel())


def test_a_constant_under_jit_is_staged_but_not_traced():
    seen = []
    jax.jit(lambda tree: seen.extend([is_traced(tree), is_traced(1.0), is_staged(1.0)]))([1.0])
    assert seen == [True, False, True]
    assert not is_staged(1.0)


def test_classes_with_the_same_fields_never_share_a_compiled_program():
    # A cache asks whether two structures are equal only when their hashes nearly agree.
    def scaling(factor):
        return type("Scaling", (Labelled,), {"apply": lambda self: factor * self.value})(1.0, "a")

    assert jax.tree.structure(scaling(2)) != jax.tree.structure(scaling(3))
    apply = jax.jit(lambda each: each.apply())
    assert [apply(scaling(factor)) for factor in range(100)] == list(range(100))
