"""Whether a vector maximises the pseudo-likelihood, judged by the curvature of its total."""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Int

from jaxmc.kernels.random_bits import site_words
from jaxmc.learning.examples import each_example
from jaxmc.learning.parameters import Vector
from jaxmc.learning.problems import Problem
from jaxmc.learning.pseudo_likelihood import LogOdds, PseudoLikelihood
from jaxmc.sampling.problems import flags

# A finite optimum has a case for and a case against each direction, and so a curvature of about 1
# or more. Along a direction that separates the data, the curvature is the probability not yet
# taken from the other states. Above this level a Newton step still changes their log odds by over
# a half. Below it the log odds are past 4.6, and a ridge of this strength takes half of that back.
_FLAT = 0.01
_UNFINISHED_CHANGE, _SEPARATED_CHANGE = 0.4, 2.0
_PROBES = 8


@jax.jit
def diagnose(
    objective: PseudoLikelihood, vector: Vector, tolerance: float
) -> tuple[Int[Array, ""], Vector]:
    """The problems, and the part of the vector that the data does not hold back, if any.

    The Newton decrement is the squared length of the step to the optimum, in the standard errors
    that the curvature implies. It bounds the step of every combination of the parameters.
    """
    slope, curvature = jax.linearize(
        lambda at: objective.count * jax.grad(objective.loss)(at), vector
    )
    diagonal = _diagonal(objective, vector) + objective.count * objective.penalty
    ridge = _FLAT + 8 * jnp.finfo(vector.dtype).eps * diagonal

    def stiffened(direction: Vector) -> Vector:
        return curvature(direction) + ridge * direction

    def solve(force: Vector) -> tuple[Vector, Array, tuple[Array, Array]]:
        move, _ = cg(stiffened, force, tol=1e-4, maxiter=200, M=lambda r: r / (diagonal + ridge))
        left = force - stiffened(move)
        # An upper bound however early the solver stopped, as no curvature is below the ridge.
        decrement = jnp.sum((force + left) * move + left**2 / ridge)
        return move, decrement, _changes(objective, vector, move)

    moves, decrements, (rises, falls) = jax.lax.map(solve, jnp.stack([slope, ridge * vector]))
    is_near = (decrements[0] <= tolerance**2) & (jnp.maximum(rises, falls)[0] < _UNFINISHED_CHANGE)
    is_flat = (jnp.maximum(rises, falls)[1] > _SEPARATED_CHANGE) & (objective.penalty == 0)
    # Weights that overshot are flat too, but there a move helps some examples and harms others.
    separable = is_flat & (rises[1] < falls[1] / 2)
    settled = is_near & ~is_flat
    problems = flags({Problem.UNSETTLED: ~settled & ~separable, Problem.DIVERGING: separable})
    return problems, jnp.where(is_flat, moves[1], 0)


def _diagonal(objective: PseudoLikelihood, vector: Vector) -> Vector:
    """The Hessian's diagonal to within a small factor, as the variance of random gradients."""

    def projection(probe: Array, log_odds: LogOdds, example: Array) -> Array:
        chances = jax.lax.stop_gradient(jax.nn.softmax(log_odds, axis=0))
        places = jnp.arange(chances.size, dtype=jnp.uint32).reshape(chances.shape)
        noise = jnp.sqrt(chances) * jnp.where(site_words((probe, example), places)[0] & 1, 1, -1)
        centred = noise - chances * noise.sum(axis=0, keepdims=True)
        return jnp.sum(centred * jnp.where(jnp.isneginf(log_odds), 0, log_odds))

    def gradient(probe: Array) -> Vector:
        project, examples = functools.partial(projection, probe), jnp.arange(objective.count)
        return jax.grad(lambda at: objective.each(project, at, examples).sum())(vector)

    return jnp.mean(jax.lax.map(gradient, jnp.arange(_PROBES)) ** 2, axis=0)


def _changes(
    objective: PseudoLikelihood, vector: Vector, move: Vector
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The most that the move raises, and lowers, any state's log odds against an example's."""
    before, after = (objective.parameters.model(each) for each in (vector, vector + move))

    def extremes(example: tuple[Array, Array]) -> tuple[Array, Array]:
        old, new = (objective.log_odds(model, *example) for model in (before, after))
        change = jnp.where(jnp.isneginf(old), 0, new - old)
        return change.max(), -change.min()

    rises, falls = each_example(extremes, objective.examples, before)
    return rises.max(), falls.max()
