"""Observed variables. Which ones are observed is structure; their values are parameters."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxmc.support import checks
from jaxmc.support.pytree import AnyArray, PyTree, StaticArray, array_module, static

EvidenceLike: TypeAlias = Mapping[Any, Any] | tuple[Any, Any] | None


class Evidence(PyTree):
    """The sorted flat indices of the observed variables, and the value of each."""

    variables: StaticArray = static()
    # Floats, so that `jax.grad` accepts a whole model. Their gradient is zero.
    values: AnyArray

    def integers(self) -> Any:
        return array_module(self.values).asarray(self.values).round().astype(np.int32)


def parse_evidence(evidence: EvidenceLike, shape: tuple[int, ...]) -> Evidence | None:
    """Read `{variable: value}` or `(variables, values)`. A lattice site may be a tuple."""
    if evidence is None:
        return None
    if isinstance(evidence, Mapping):
        indices = [flat_index(variable, shape, "evidence") for variable in evidence]
        given = indices, list(evidence.values())
    elif isinstance(evidence, tuple) and len(evidence) == 2:
        given = evidence
    else:
        raise TypeError(
            "evidence must be a mapping {variable: value} or a pair of arrays (variables, values), "
            f"got {type(evidence).__name__}"
        )
    variables = checks.index_array("evidence", given[0], int(np.prod(shape)))
    values = checks.real_array("the values in evidence", given[1])
    if variables.ndim != 1 or values.shape != variables.shape:
        raise ValueError(
            "evidence must give one value for each variable, "
            f"got shapes {variables.shape} and {values.shape}"
        )
    if not variables.size:
        return None
    order = np.argsort(variables, kind="stable")
    variables = variables[order]
    repeated = variables[1:][variables[1:] == variables[:-1]]
    if repeated.size:
        raise ValueError(f"evidence must name each variable once, got {repeated[0]} twice")
    return Evidence(StaticArray(variables), values[order])


def flat_index(variable: object, shape: tuple[int, ...], name: str) -> int:
    """Convert an index or a lattice site to a checked row-major index."""
    if not isinstance(variable, tuple):
        return checks.integer(f"each variable in {name}", variable, 0, int(np.prod(shape)) - 1)
    site = checks.integer_array(f"each site in {name}", variable)
    if site.shape != (len(shape),) or (site < 0).any() or (site >= shape).any():
        raise ValueError(f"{name} must name sites inside the shape {shape}, got {variable}")
    return int(np.ravel_multi_index(tuple(site), shape))
