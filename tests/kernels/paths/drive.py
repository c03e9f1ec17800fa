"""Take a path, or a pair of bounding chains, along a schedule."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.kernels.random_bits import chain_keys

CHAINS = 2**15
# These runs are so short that nearly all their time goes to compiling.
QUICKLY = {"xla_backend_optimization_level": 0}


def rows_along(mover, betas):
    betas = np.asarray(betas, float)
    return mover.rows(betas[:-1], betas[1:])


def keys_at(sweep, chains):
    return chain_keys(np.uint32([0, 1]), sweep, jnp.arange(chains, dtype=jnp.uint32))


def move(mover, rows, state, chains):
    """The last state, and each chain's log weight."""
    sweep = mover.stepper(chains)

    def step(state, inputs):
        return sweep(keys_at(inputs[0], chains), inputs[1], state)

    sweeps = jnp.arange(len(jax.tree.leaves(rows)[0]))
    state, gains = jax.lax.scan(step, state, (sweeps, rows))
    return state, gains.sum(axis=0)


def assert_lowers_for_accelerators(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert not any(f"stablehlo.{op}" in text for op in ("custom_call", "send", "infeed", "outfeed"))
