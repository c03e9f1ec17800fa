"""Models that break samplers and solvers, from the file to the answer."""

import jax
import numpy as np
import pytest

import jaxmc

MANY = " ".join(["0"] * 298 + ["1", "3"])
# The UAI file after its first word, the evidence, Z, and each variable's chance of its last state.
CASES = {
    "more than 255 states": (f"1 300 1 1 0 300 {MANY}", {}, 4, [3 / 4]),
    "every variable observed": ("2 2 3 1 2 0 1 6 1 2 3 4 5 6", {0: 1, 1: 1}, 5, [1, 0]),
    "a single variable with no factor": ("1 3 0", {}, 3, [1 / 3]),
    "disconnected": ("4 2 2 2 2 2 2 0 2 2 1 3 4 1 1 1 2 4 1 2 3 4", {}, 50, [0.6, 0.7, 0.6, 0.6]),
    "mixed cardinalities": ("2 2 3 2 2 1 0 1 0 6 1 2 3 4 5 6 2 1 2", {}, 33, [24 / 33, 17 / 33]),
    "in the other order": ("2 2 3 2 1 0 2 0 1 2 1 2 6 1 3 5 2 4 6", {}, 33, [24 / 33, 17 / 33]),
    "identical factors": ("1 2 2 1 0 1 0 2 2 3 2 2 3", {}, 13, [9 / 13]),
    "a row of zeros": ("2 2 2 2 2 0 1 1 1 4 0 0 2 5 2 0 1", {}, 5, [1, 1]),
    "one hard clause": ("2 2 2 1 2 0 1 4 0 1 1 1", {}, 3, [2 / 3, 2 / 3]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_default_methods_are_right_before_and_after_a_write(write, case):
    content, evidence, z, chances = CASES[case]
    path, key = write(f"MARKOV {content}"), jax.random.key(0)
    for _ in range(2):
        model = jaxmc.load(path, evidence=evidence)
        assert jaxmc.log_partition(key, model).log_z == pytest.approx(np.log(z))
        found = np.asarray(jaxmc.marginals(key, model).probabilities)
        np.testing.assert_allclose(found.sum(axis=1), 1, rtol=1e-6)
        last = found[np.arange(model.size), model.cardinalities - 1]
        np.testing.assert_allclose(last, chances, rtol=1e-6)
        jaxmc.save(model, path)


def test_sampling_with_new_weights_and_evidence_values_compiles_nothing(write):
    def clamped_states(table, state):
        model = jaxmc.load(write(f"MARKOV 2 2 3 1 2 0 1 6 {table}"), evidence={1: state})
        run = jaxmc.sample(key, model, chains=4, sweeps=10, warmup=0)
        return np.unique(np.asarray(run.spins), axis=0).tolist()

    def listen(event, duration, **details):
        compilations.append("backend_compile" in event)

    key, compilations = jax.random.key(0), []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert clamped_states("1e20 1 1 1 1 1", 0) == [[0, 0]]
        first = sum(compilations)
        assert clamped_states("1 1 1 1 1 1e20", 2) == [[1, 2]]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert 0 < first == sum(compilations)
