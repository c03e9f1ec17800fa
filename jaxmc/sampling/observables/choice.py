"""From the `observers` argument to observers."""

from collections.abc import Mapping
from typing import Any

from jaxmc.models import Model
from jaxmc.sampling.moments import Mean
from jaxmc.sampling.observers import Observer


def as_observers(observers: Any, model: Model) -> dict[str, Observer]:
    if observers is None:
        return {}
    if not isinstance(observers, Mapping):
        raise TypeError(f"observers must be a mapping by name, got {type(observers).__name__}")
    for name, observer in observers.items():
        if isinstance(observer, type) or not (isinstance(observer, Observer) or callable(observer)):
            raise TypeError(
                f"observers[{name!r}] must be an instance of jaxmc.Observer or a function of one "
                f"configuration, got {observer!r}"
            )
    return {
        name: each if isinstance(each, Observer) else Mean(each) for name, each in observers.items()
    }
