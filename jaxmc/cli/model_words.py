"""MODEL and the options that shape it, which every command shares."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxmc.cli import options


@dataclasses.dataclass(frozen=True)
class ModelWords:
    name: options.Model
    coupling: options.Coupling = None
    field: options.Field = None
    states: options.States = None
    open: options.Open = False
    lattice: options.Lattice = None
    next_nearest: options.NextNearest = None
    disorder_seed: options.DisorderSeed = None
    evidence: options.Evidence = None
    closed_world: options.ClosedWorld = None
    split_weights: options.SplitWeights = False
    sign: options.Sign = None
    index_base: options.IndexBase = None
    binary: options.Binary = None


def with_model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `ModelWords` in place of the command's first argument."""
    shared = inspect.signature(ModelWords).parameters
    _, *own = inspect.signature(command).parameters.values()
    name, *rest = shared.values()
    parameters = [name, *own, *rest]

    @functools.wraps(command)
    def expanded(**arguments: Any) -> None:
        words = ModelWords(**{name: arguments.pop(name) for name in shared})
        command(words, **arguments)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in parameters}
    return expanded
