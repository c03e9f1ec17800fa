"""A kernel's flat batch spread over a mesh, for code that sees only the whole batch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, Key

from jaxmc.kernels.base import Kernel
from jaxmc.kernels.packed import PackedGibbs
from jaxmc.models import Model
from jaxmc.sampling.layout import Layout
from jaxmc.sampling.placement import Placement, each_unit
from jaxmc.support.pytree import static


def spread_kernel(kernel: Kernel, chains: int, placement: Placement) -> Kernel:
    if placement.mesh is None:
        return kernel
    layout = Layout.cut((chains,), None, 1, kernel.chain_multiple, placement.mesh.size)
    return _Spread(kernel, layout, placement.mesh)


def host_parameters(kernel: Kernel, model: Model, beta: np.ndarray) -> Any:
    """Prepare a packed kernel in float64. Other kernels find their thresholds on the device."""
    if isinstance(kernel, PackedGibbs):
        return kernel.prepare(model, beta)  # type: ignore[arg-type]
    if not (isinstance(kernel, _Spread) and isinstance(kernel.kernel, PackedGibbs)):
        return None
    width, units = kernel.layout.width, kernel.mesh.size
    shares = beta.take(np.arange(units * width), mode="clip").reshape(units, width)
    each = (kernel.kernel.prepare(model, share) for share in shares)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


class _Spread(Kernel):
    """Each device sweeps a unit. Every device learns all energies, since products join them."""

    kernel: Kernel
    layout: Layout = static()
    mesh: Mesh = static()

    def prepare(self, model: Model, beta: Float[Array, " chains"]) -> Any:
        return self._each(lambda kernel, own: kernel.prepare(model, own), self._dealt(beta))

    def sweep(self, keys: Key[Array, " chains"], parameters: Any, state: Any) -> Any:
        part = self._dealt(keys), parameters, state
        return self._each(lambda kernel, own: kernel.sweep(*own), part)

    def encode(self, model: Model, spins: Int[Array, " chains *shape"]) -> Any:
        return self._each(lambda kernel, own: kernel.encode(model, own), self._dealt(spins))

    def decode(self, model: Model, state: Any) -> Int[Array, " chains *shape"]:
        return self._joined(self._each(lambda kernel, own: kernel.decode(model, own), state))

    def measure(self, model: Model, parameters: Any, state: Any) -> tuple[Array, Array | None]:
        part = parameters, state
        return self._joined(self._each(lambda kernel, own: kernel.measure(model, *own), part))

    def _each(self, function: Any, part: Any) -> Any:
        return each_unit((self.kernel,), part, function=function, mesh=self.mesh)

    def _dealt(self, whole: Array) -> Array:
        units = jnp.arange(self.mesh.size, dtype=jnp.int32)
        return jax.vmap(self.layout.take, (None, 0))(self._replicated(whole), units)

    def _joined(self, stacked: Any) -> Any:
        return self._replicated(jax.tree.map(self.layout.join, stacked))

    def _replicated(self, tree: Any) -> Any:
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, PartitionSpec()))
