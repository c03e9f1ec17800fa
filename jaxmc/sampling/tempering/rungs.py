"""Where the rungs go: at equal steps of the barrier, the sum of the chances of refusing a swap."""

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, Int

_LARGEST_REJECTION = 0.99
_LEAST_BARRIER = 1e-3
# Independent sweeps would give a half.
_MOST_BARRIER_PER_MOVEMENT = 1.5


def first_rungs(
    wanted: Float[Array, " betas"], hottest: Array, scale: Array, rungs: int
) -> tuple[Float[Array, " rungs"], Int[Array, " betas"]]:
    """Evenly spaced while beta is below `scale`, and geometrically beyond."""
    anchors = jnp.append(wanted, hottest)
    ends = jnp.arcsinh(anchors / scale)
    levels = jnp.linspace(ends.min(), ends.max(), rungs)
    grid = (scale * jnp.sinh(levels)).at[0].set(anchors.min()).at[-1].set(anchors.max())
    return _spread(anchors, grid, jnp.ones(rungs - 1))


def tuned_rungs(
    betas: Float[Array, " rungs"],
    targets: Int[Array, " betas"],
    hottest: Array,
    rejection: Float[Array, " gaps"],
    movement: Float[Array, " rungs"],
) -> tuple[Float[Array, " rungs"], Int[Array, " betas"]]:
    """From the mean chance of refusal in each gap, and the mean change of energy on each rung."""
    # Refusals level off at 1. For Gaussian energies this undoes that.
    barrier = 2 / jnp.sqrt(jnp.pi) * special.erfinv(jnp.clip(rejection, 0, _LARGEST_REJECTION))
    # Frozen replicas sort themselves by energy and then refuse every swap, however close their
    # rungs are. Left alone, they would draw in all the rungs.
    thermal = jnp.diff(betas) * jnp.maximum(movement[:-1], movement[1:])
    barrier = jnp.fmin(barrier, _MOST_BARRIER_PER_MOVEMENT * thermal) + _LEAST_BARRIER
    return _spread(jnp.append(betas[targets], hottest), betas, barrier)


def _spread(anchors: Array, grid: Array, barrier: Array) -> tuple[Array, Array]:
    """As many rungs as `grid` has, through every anchor, and the rungs of all anchors but the last.

    Each free rung in turn goes between the two anchors with the most barrier for each gap.
    """
    order, rungs = jnp.argsort(anchors), len(grid)
    climb = jnp.cumulative_sum(barrier, include_initial=True)
    levels = jnp.interp(anchors[order], grid, climb)

    def add_rung(_: int, gaps: Array) -> Array:
        return gaps.at[jnp.argmax(jnp.diff(levels) / gaps)].add(1)

    gaps = jax.lax.fori_loop(len(anchors), rungs, add_rung, jnp.ones(len(anchors) - 1, jnp.int32))
    places = jnp.cumulative_sum(gaps, include_initial=True, dtype=jnp.int32)
    steps = jnp.interp(jnp.arange(rungs, dtype=float), places.astype(float), levels)
    betas = jnp.interp(steps, climb, grid).at[places].set(anchors[order])
    return betas, jnp.zeros_like(places).at[order].set(places)[:-1]
