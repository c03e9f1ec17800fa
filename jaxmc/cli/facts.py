"""What `jaxmc info` reports."""

from typing import Any, NamedTuple

from jaxmc.exact import elimination_cost
from jaxmc.kernels import gibbs_kernel
from jaxmc.models import Model
from jaxmc.partition.mixing import dobrushin
from jaxmc.support import checks
from jaxmc.symmetry import find_orbits


class Fact(NamedTuple):
    """`value` goes into JSON. People read `words`, if there are any."""

    key: str
    value: Any
    words: str | None = None


def model_facts(model: Model, beta: float) -> list[Fact]:
    beta = float(checks.betas(beta))
    factors, cost = model.factors(), elimination_cost(model)
    mixing = dobrushin(factors, beta)
    scopes = [block.scopes for block in model.factor_blocks()]
    lowest, highest = (bound + 0.0 for bound in factors.energy_bounds())  # never -0
    return [
        Fact("model", model.describe()),
        Fact("variables", model.size),
        Fact("observed", len(model.observed)),
        Fact("max_states", model.max_states),
        Fact("factors", sum(map(len, scopes))),
        Fact("max_arity", max((block.shape[1] for block in scopes if len(block)), default=0)),
        Fact("has_zeros", bool(factors.has_zeros), "yes" if factors.has_zeros else "no"),
        Fact("energy_bounds", [lowest, highest], f"{lowest:.6g} to {highest:.6g}"),
        Fact("kernel", type(gibbs_kernel(model)).__name__),
        Fact("orbits", find_orbits(model).count),
        Fact(
            "elimination_width",
            cost and cost.width,
            f"{cost.width}, with {cost.total_entries:.3g} table entries" if cost else "too wide",
        ),
        Fact(
            "dobrushin_bound",
            mixing and mixing.norm,
            f"{f'{mixing.norm:.4f}' if mixing else 'none'} at beta {beta:g}",
        ),
    ]
