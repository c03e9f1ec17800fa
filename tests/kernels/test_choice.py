import jax
import pytest

import jaxmc
from jaxmc.kernels import gibbs_kernel
from jaxmc.kernels.choice import check_kernel

PATH = jaxmc.ising_graph([(0, 1), (1, 2), (2, 3)])


@pytest.mark.parametrize(
    ("built_for", "model"),
    [
        (PATH, jaxmc.ising_graph([(0, 2), (2, 1), (1, 3)])),
        (PATH, PATH.with_evidence({0: 1})),
        (jaxmc.ising((4, 4)), jaxmc.ising((4, 4), periodic=False)),
        (jaxmc.potts((4, 4), 3), jaxmc.potts((4, 4), 4)),
    ],
)
def test_a_kernel_built_for_another_model_is_refused(built_for, model):
    kernel = gibbs_kernel(built_for)
    assert check_kernel(kernel, built_for) is kernel
    with pytest.raises(ValueError, match="kernel must be built for this model"):
        jaxmc.sample(jax.random.key(0), model, kernel=kernel)
