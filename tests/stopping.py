"""Stopping a call at a chosen point, with no help from the wall clock."""

import contextlib
import itertools
import warnings
from unittest import mock

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.runtime.budget import Pacer

# It has always passed, so a call makes only the chunk that it is granted.
NO_TIME = 1e-9


def ctrl_c(*arguments, **options):
    raise KeyboardInterrupt


@contextlib.contextmanager
def in_chunks(steps, interrupt_at=None):
    """Run `steps` steps a chunk, and press Ctrl-C before chunk `interrupt_at`. It lists them."""
    chunks = []

    def next_steps(self, remaining):
        chunks.append(min(remaining, steps))
        return ctrl_c() if len(chunks) - 1 == interrupt_at else chunks[-1]

    with mock.patch.object(Pacer, "next_steps", next_steps), warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmc.JaxmcWarning)
        try:
            yield chunks
        except KeyboardInterrupt:
            pytest.fail("Ctrl-C lost the result")


def on_call(number, event, function):
    """Wrap a function so that `event` comes before its call `number`, counting from 0."""
    calls = itertools.count()

    def wrapped(*arguments, **options):
        if next(calls) == number:
            event()
        return function(*arguments, **options)

    return wrapped


def until_finished(call, steps, cause):
    """Repeat a call that has a checkpoint, a chunk or so at a time, and list its results."""
    results = []
    while not results or results[-1].stopped_by:
        assert len(results) < 40
        with in_chunks(steps, interrupt_at=1 if cause == "interrupt" else None):
            results.append(call(time_limit=None if cause == "interrupt" else NO_TIME))
    assert {each.stopped_by for each in results[:-1]} == {cause}
    return results


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, found, expected)
