import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.runtime import sharding
from tests.sampling.cases import (
    BETAS,
    CHAINS,
    FREE_SPINS,
    KEY,
    TORUS,
    LazyRefresh,
    assert_within_errors,
    sample_torus,
)


def test_all_five_observables_agree_with_enumeration_at_each_beta():
    run = sample_torus(sweeps=20_000)
    assert run.spins.shape == (len(BETAS), CHAINS, 4, 4)
    assert run.converged.all()
    for index, beta in enumerate(BETAS):
        assert_within_errors(run, TORUS, beta, index)


def test_vmap_reaches_keys_betas_couplings_and_fields():
    def one(key, beta, coupling, field):
        return jaxmc.sample(key, jaxmc.ising((2, 2), coupling, field), beta, chains=32, sweeps=2000)

    parameters = np.array([[0.2, 1.0, 0.0], [0.5, -0.4, 0.8], [-0.3, 0.6, -0.5]])
    run = jax.vmap(one)(jax.random.split(KEY, 3), *parameters.T)
    for index, (beta, coupling, field) in enumerate(parameters):
        assert_within_errors(run, jaxmc.ising((2, 2), coupling, field), beta, index)
    assert [row["beta"] for row in run.summary().rows] == pytest.approx(parameters[:, 0])


def test_a_kernel_needs_only_a_sweep_and_may_use_jax_random():
    class Metropolis(jaxmc.Kernel):
        def sweep(self, keys, parameters, state):
            model, beta = parameters

            def step(key, beta, spins):
                place, noise = jax.random.uniform(key, (2,))
                flipped = spins.at[(place * model.size).astype(int)].multiply(-1)
                gain = model.energy(spins) - model.energy(flipped)
                return jnp.where(noise < jnp.exp(beta * gain), flipped, spins)

            return jax.vmap(step)(keys, beta, state)

    model = jaxmc.ising_graph([(0, 1), (1, 2)], [0.8, -0.5], [0.3, 0.0, -0.6])
    assert_within_errors(jaxmc.sample(KEY, model, kernel=Metropolis, sweeps=4000), model, 1.0)


def test_a_legacy_key_equals_its_typed_twin_and_another_key_does_not():
    spins = sample_torus().spins
    np.testing.assert_array_equal(sample_torus(jax.random.PRNGKey(0)).spins, spins)
    assert (sample_torus(jax.random.key(1)).spins != spins).any()


def test_equal_betas_get_chains_of_their_own():
    spins = np.asarray(sample_torus(beta=(0.0, 0.0, 0.0)).spins).reshape(-1, 16)
    # Of 60 uniform draws among 2^16 states, three pairs coincide with a chance of 3e-6.
    assert len(np.unique(spins, axis=0)) > len(spins) - 3


def test_new_parameters_and_lengths_do_not_compile():
    key, events = jax.random.key(5), []
    sample_torus()

    def listen(event, duration, **details):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        sample_torus(key, jaxmc.ising((4, 4), -0.3, 0.7), (1, 2, 3), sweeps=70, warmup=30)
        after_sampling = sum("backend_compile" in event for event in events)
        jax.jit(lambda x: x + 1)(0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert after_sampling == 0
    assert any("backend_compile" in event for event in events)


def test_float64_works_on_several_threads(monkeypatch):
    # The setting belongs to the calling thread, and the workers do not inherit it.
    monkeypatch.setattr(sharding, "usable_cores", lambda: 2)
    monkeypatch.setattr(sharding, "_FEWEST_UPDATES_PER_THREAD", 1)
    # While this program lives, JAX holds on to a float32 copy of the fields.
    in_float32 = jax.jit(lambda: jax.jit(jnp.sum)(FREE_SPINS.field))
    in_float32()
    with jax.enable_x64():
        run = jaxmc.sample(KEY, FREE_SPINS, kernel=LazyRefresh(1.0), thin=500)
    assert run.energy.dtype == run.binder_error.dtype == np.float64
    assert_within_errors(run, FREE_SPINS, 1.0)


def test_importing_changes_no_global_configuration():
    script = (
        "import os, jax\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "from jaxmc import *\n"
        "assert {name: jax.config.values[name] for name in before[0]} == before[0]\n"
        "assert dict(os.environ) == before[1]\n"
        # This raises if the import has already started a backend.
        "jax.config.update('jax_num_cpu_devices', 3)\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(jaxmc.__file__).parents[1])


ORDERED = np.ones((4, 4))


@pytest.mark.parametrize(
    ("error", "message", "arguments"),
    [
        (TypeError, "key must", {"key": 0}),
        (ValueError, "key must be one key", {"key": np.zeros((2, 2), np.uint32)}),
        (TypeError, "model must", {"model": "ising"}),
        (ValueError, "beta must be finite", {"beta": np.nan}),
        (ValueError, "beta must", {"beta": []}),
        (ValueError, "beta must", {"beta": [[1.0]]}),
        (ValueError, "chains must", {"chains": 0}),
        (TypeError, "sweeps must", {"sweeps": 1e3}),
        (ValueError, "sweeps must", {"sweeps": 0}),
        (ValueError, "warmup must", {"warmup": -1}),
        (ValueError, "thin must", {"thin": 0}),
        (ValueError, "thin must be at most 10", {"thin": 11, "sweeps": 10}),
        (ValueError, "time_limit must", {"time_limit": 0}),
        (ValueError, "kernel.* must", {"kernel": "wolff"}),
        (TypeError, "observers must", {"observers": [jnp.sum]}),
        (TypeError, r"observers\['x'\] must", {"observers": {"x": 3}}),
        (TypeError, r"observers\['x'\] must", {"observers": {"x": jaxmc.Observer}}),
        (TypeError, "observers must return real", {"observers": {"x": lambda spins: 1j * spins}}),
        (ValueError, "start must be one of hot, cold", {"start": "warm"}),
        (TypeError, "start must", {"start": None}),
        (ValueError, "start must have shape", {"start": np.ones((4, 5))}),
        (ValueError, "start must be a rectangular", {"start": [[1], [1, 1]], "chains": None}),
        (ValueError, "start must give variable 0 -1 or 1", {"start": 0 * ORDERED}),
        (ValueError, "start.sweep must", {"start": jaxmc.State(ORDERED, -1)}),
        (ValueError, "start must be the state of one", {"start": jaxmc.State(ORDERED, [1, 1])}),
        (ValueError, r"sweeps would .* past 2\^32", {"start": jaxmc.State(ORDERED, 2**32 - 9)}),
    ],
)
def test_bad_input_is_named(error, message, arguments):
    with pytest.raises(error, match=message):
        sample_torus(**arguments)


def test_a_run_is_not_a_start():
    with pytest.raises(TypeError, match=r"start must be run\.state"):
        sample_torus(start=sample_torus())


def test_what_cannot_be_traced_is_named():
    with pytest.raises(TypeError, match="sweeps sets a shape"):
        jax.jit(lambda sweeps: sample_torus(sweeps=sweeps))(10)
    with pytest.raises(ValueError, match="time_limit needs"):
        jax.jit(lambda: sample_torus(time_limit=1))()
