"""What variables and their states are called in tables and JSON."""

import dataclasses

from jaxmc.models import Model
from jaxmc.support.pytree import StaticArray


@dataclasses.dataclass(frozen=True)
class Labels:
    """A variable is called by its flat index, and a state by its value."""

    cardinalities: StaticArray
    values: tuple[str, ...]

    @classmethod
    def of(cls, model: Model) -> "Labels":
        values = tuple(str(model.values_of(state)) for state in range(model.max_states))
        return cls(StaticArray(model.cardinalities), values)

    @property
    def size(self) -> int:
        return len(self.cardinalities.array)

    def variable(self, index: int) -> str:
        return str(index)

    def states(self, index: int) -> tuple[str, ...]:
        """The variable's real states, without the padding."""
        return self.values[: self.cardinalities.array[index]]
