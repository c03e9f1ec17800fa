"""The names that format 1 stores. The left side of a table follows the code; the right is fixed."""

from collections.abc import Sequence

import jax
from jax.tree_util import KeyPath
from jaxtyping import PyTree

from jaxmc.kernels import PackedGibbs, PackedMetropolis
from jaxmc.sampling.batches import Batches
from jaxmc.sampling.kernel_names import KernelLike
from jaxmc.sampling.moments import Mean, Moments
from jaxmc.sampling.observables.correlation import CorrelationCarry
from jaxmc.sampling.observables.lowest import LowestEnergy
from jaxmc.sampling.observables.overlap import OverlapCarry
from jaxmc.sampling.observables.staggered import StaggeredCarry
from jaxmc.sampling.observers import Observer
from jaxmc.sampling.tempering.options import Tempering
from jaxmc.sampling.tempering.replicas import Replicas, Tally
from jaxmc.sampling.thermodynamics import ThermodynamicsCarry

FIELDS: dict[type, dict[str, str]] = {
    Batches: {"total": "total", "lost": "lost", "marks": "marks"},
    Moments: {"shift": "shift", "sums": "sums"},
    ThermodynamicsCarry: {"moments": "0", "beta": "1", "lowest": "2"},
    StaggeredCarry: {"moments": "0", "beta": "1"},
    CorrelationCarry: {"longest": "0", "power": "1"},
    OverlapCarry: {"moments": "0", "counts": "1"},
    LowestEnergy: {"energy": "0", "spins": "1"},
    Replicas: {
        "spins": "spins",
        "occupant": "occupant",
        "heading": "heading",
        "energy": "energy",
        "magnetization": "magnetization",
        "betas": "betas",
        "targets": "targets",
        "tally": "tally",
    },
    Tally: {
        "sweeps": "sweeps",
        "tries": "tries",
        "swaps": "swaps",
        "round_trips": "round_trips",
        "rejection": "rejection",
        "movement": "movement",
    },
}
KERNELS: dict[type, str] = {PackedGibbs: "PackedGibbs", PackedMetropolis: "PackedMetropolis"}


def kernel_name(kernel: KernelLike) -> str:
    """Name a kernel as the header does. A user's own goes by the name of its class."""
    if isinstance(kernel, Tempering):
        return f"tempering of {kernel_name(kernel.kernel)} down to beta {float(kernel.hottest)!r}"
    if isinstance(kernel, str):
        return kernel
    kind = kernel if isinstance(kernel, type) else type(kernel)
    return KERNELS.get(kind, kind.__name__)


def array_names(parts: dict[str, PyTree], observers: Sequence[Observer]) -> dict[str, PyTree]:
    """Replace each array by its stored name. `parts["observers"]` has a carry for each observer."""
    carries = enumerate(zip(observers, parts["observers"], strict=True))
    names = {name: _from_table(name, part) for name, part in parts.items() if name != "observers"}
    return names | {"observers": tuple(_of_carry(f"observers.{n}", *pair) for n, pair in carries)}


def _of_carry(prefix: str, observer: Observer, carry: PyTree) -> PyTree:
    if isinstance(observer, Mean):
        # The outer structure is whatever the user's function returns.
        return jax.tree.map_with_path(
            lambda path, moments: _from_table(_joined(prefix, path), moments),
            carry,
            is_leaf=lambda node: isinstance(node, Moments),
        )
    if type(observer).__module__.startswith("jaxmc."):
        return _from_table(prefix, carry)
    return jax.tree.map_with_path(lambda path, _: _joined(prefix, path), carry)


def _from_table(prefix: str, node: PyTree) -> PyTree:
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        return prefix

    def of_child(path: KeyPath, child: PyTree) -> PyTree:
        field, stored = jax.tree_util.keystr(path, simple=True), FIELDS.get(type(node), {})
        if field not in stored:
            raise LookupError(f"{type(node).__name__}.{field} has no stored name in {__name__}")
        return _from_table(f"{prefix}.{stored[field]}", child)

    return jax.tree.map_with_path(of_child, node, is_leaf=lambda child: child is not node)


def _joined(prefix: str, path: KeyPath) -> str:
    return ".".join([prefix, *(jax.tree_util.keystr((key,), simple=True) for key in path)])
