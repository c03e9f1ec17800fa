"""Two state-space models, each with its exact filter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

from jaxmc.montecarlo import StateSpaceModel
from tests.montecarlo.densities import normal

STEPS = 12
DECAY, SPREAD, NOISE, START = 0.8, 0.7, 0.6, 1.5


def predicted(previous, time):
    return DECAY * previous + 0.5 * (time % 3 - 1)


LINEAR = StateSpaceModel(
    initial=lambda key: START * jax.random.normal(key),
    transition=lambda key, previous, time: normal(predicted(previous, time), SPREAD).sample(key),
    observation_log_density=lambda seen, state, time: norm.logpdf(seen, state + time / 10, NOISE),
    initial_log_density=lambda state: norm.logpdf(state, 0, START),
    transition_log_density=lambda new, old, time: norm.logpdf(new, predicted(old, time), SPREAD),
)
READINGS = np.array([1.1, 0.4, 1.5, 0.2, -0.5, 1.0, 0.9, 1.8, 2.1, 0.3, 0.6, 1.9])


def updated(mean, variance, seen, time):
    gain = variance / (variance + NOISE**2)
    return mean + gain * (seen - time / 10 - mean), (1 - gain) * variance


def optimal_proposal(previous, seen, time):
    mean, variance = updated(predicted(previous, time), SPREAD**2, seen, time)
    return normal(mean, variance**0.5)


def optimal_initial_proposal(seen):
    mean, variance = updated(0.0, START**2, seen, 0)
    return normal(mean, variance**0.5)


def kalman(readings):
    """The filtered means and the log likelihood. NaN is a missing reading."""
    mean, variance, means, log_likelihood = 0.0, START**2, [], 0.0
    for time, seen in enumerate(readings):
        if time:
            mean, variance = predicted(mean, time), DECAY**2 * variance + SPREAD**2
        if not np.isnan(seen):
            log_likelihood += stats.norm.logpdf(
                seen, mean + time / 10, (variance + NOISE**2) ** 0.5
            )
            mean, variance = updated(mean, variance, seen, time)
        means.append(mean)
    return np.array(means), log_likelihood


FIRST = np.array([0.5, 0.3, 0.2])
MOVES = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]])
# No state emits the last symbol.
EMITS = np.array([[0.7, 0.3, 0.0, 0.0], [0.2, 0.5, 0.3, 0.0], [0.1, 0.2, 0.7, 0.0]])
HIDDEN_MARKOV = StateSpaceModel(
    initial=lambda key: jax.random.categorical(key, jnp.log(FIRST)),
    transition=lambda key, previous, time: jax.random.categorical(key, jnp.log(MOVES)[previous]),
    observation_log_density=lambda symbol, state, time: jnp.log(EMITS)[state, symbol],
)
SYMBOLS = np.array([0, 0, 1, 2, 2, 0, 1, 1, 2, 0, 0, 2])


def forward(symbols, missing):
    """Each step's filtering distribution, and the log likelihood."""
    belief, beliefs, log_likelihood = FIRST, [], 0.0
    for symbol, is_missing in zip(symbols, missing, strict=True):
        joint = belief if is_missing else belief * EMITS[:, symbol]
        log_likelihood += np.log(joint.sum())
        beliefs.append(joint / joint.sum())
        belief = beliefs[-1] @ MOVES
    return np.array(beliefs), log_likelihood
