import jax
import optax
import pytest

import jaxmc
from tests.learning.families import family

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.sgd(0.3, momentum=0.8)},
        {"optimizer": optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.03))},
        {"batch_size": 100},
    ],
    ids=["momentum", "clipped adam", "batches"],
)
def test_pseudo_likelihood(options):
    case = family("ising")
    data, shares = case.draw()
    result = jaxmc.fit(KEY, case.start, data, **options)
    assert result.converged
    assert case.distance_to_optimum("pseudo-likelihood", result.model, shares) < 0.1


def test_likelihood_at_a_constant_rate():
    case = family("ising")
    data, shares = case.draw()
    result = jaxmc.fit(KEY, case.start, data, method="likelihood", optimizer=optax.sgd(0.3))
    assert result.converged
    # As in test_recovery. The last iterate alone would be about 6 errors away.
    assert case.distance_to_optimum("likelihood", result.model, shares) < 1.5


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"optimizer": optax.adam}, TypeError, "must be an optax one"),
        ({"optimizer": optax.lbfgs(), "batch_size": 10}, ValueError, "search along lines"),
        ({"optimizer": optax.lbfgs(), "method": "likelihood"}, ValueError, "only gradients"),
        ({"optimizer": optax.polyak_sgd(), "method": "likelihood"}, ValueError, "only gradients"),
    ],
)
def test_an_unsuitable_optimizer_is_refused(options, error, message):
    case = family("ising")
    with pytest.raises(error, match=message):
        jaxmc.fit(KEY, case.start, case.draw()[0], **options)
