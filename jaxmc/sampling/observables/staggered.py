"""The order parameter of an antiferromagnet."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxmc.models import Model
from jaxmc.models.graph import Graph
from jaxmc.sampling.measurement import Observed
from jaxmc.sampling.moments import Moments
from jaxmc.sampling.observables.base import Watchful, pairwise, values_of
from jaxmc.sampling.observers import Snapshot
from jaxmc.sampling.statistics import binder_cumulant
from jaxmc.support.pytree import static


class StaggeredMagnetization(Observed):
    """As in a run, with the spins of one sublattice counted negative."""

    abs_magnetization: Float[Array, "..."]
    abs_magnetization_error: Float[Array, "..."]
    susceptibility: Float[Array, "..."]
    susceptibility_error: Float[Array, "..."]
    binder: Float[Array, "..."]
    binder_error: Float[Array, "..."]


class StaggeredCarry(NamedTuple):
    moments: Moments
    beta: Float[Array, ""]


class StaggeredObserver(Watchful):
    signs: Int[Array, "..."]
    values: tuple[int, ...] = static()
    size: int = static()

    @classmethod
    def for_model(cls, model: Model) -> "StaggeredObserver":
        structure = pairwise("staggered_magnetization", model).structure
        try:
            signs = (
                _signs(structure) if isinstance(structure, Graph) else structure.sublattice_signs()
            )
        except ValueError as error:
            raise ValueError(
                f'the observer "staggered_magnetization" needs two sublattices, but {error}'
            ) from None
        return cls(jnp.asarray(signs), values_of(model), model.size)

    def init(self, snapshot: Snapshot) -> StaggeredCarry:
        return StaggeredCarry(Moments.near(self._powers(snapshot.spins)), snapshot.beta)

    def update(self, carry: StaggeredCarry, snapshot: Snapshot) -> StaggeredCarry:
        moments, beta = carry
        return StaggeredCarry(moments.add(self._powers(snapshot.spins), snapshot.sweep), beta)

    def result(self, carry: StaggeredCarry, sweeps: Int[Array, ""]) -> StaggeredMagnetization:
        statistics, beta = carry.moments.statistics(sweeps), carry.beta[0]

        def quantities(mean: Array, variance: Array) -> dict[str, Array]:
            return {
                "abs_magnetization": mean[0],
                "susceptibility": beta * float(self.size) * variance[0],
                "binder": binder_cumulant(mean[1], variance[1]),
            }

        return StaggeredMagnetization(**statistics.derived(quantities), **statistics.mixing())

    def _powers(self, spins: Array) -> Float[Array, " 2"]:
        """|m| and m^2. A Potts m is a sum of `unit_vectors`, found here from exact counts."""
        states = len(self.values)
        counts = jnp.stack(
            [jnp.where(spins == v, self.signs, 0).sum(dtype=int) for v in self.values]
        )
        shares = counts.astype(float) / self.size
        square = jnp.sum((shares - shares.mean()) ** 2) * states / (states - 1)
        return jnp.stack([jnp.sqrt(square), square])


def _signs(graph: Graph) -> np.ndarray:
    """A graph is bipartite if no vertex meets its twin in the double cover.

    The lowest vertex of each connected part gets +1.
    """
    (first, second), size = graph.edge_list().T, graph.size
    ends = np.concatenate([first, second]), np.concatenate([second, first]) + size
    cover = sparse.coo_array((np.ones(len(ends[0]), bool), ends), shape=(2 * size, 2 * size))
    own, twin = sparse.csgraph.connected_components(cover, directed=False)[1].reshape(2, size)
    if (own == twin).any():
        raise ValueError(f"the {graph.describe()} is not bipartite: it has an odd cycle")
    return np.where(own < twin, 1, -1).astype(np.int8)
