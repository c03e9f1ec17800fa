"""The arguments of `marginals` that only a sampler reads."""

from typing import Any, NamedTuple

from jaxmc.kernels import Kernel
from jaxmc.models import Model
from jaxmc.sampling.sample import DEFAULT_CHAINS
from jaxmc.sampling.starts import chains_in, given_spins
from jaxmc.support import checks


class SamplingOptions(NamedTuple):
    """Keywords of `sample`."""

    chains: int | None
    sweeps: int
    warmup: int | None
    start: Any
    kernel: Any
    time_limit: float | None
    progress: bool | None

    @property
    def starts_hot(self) -> bool:
        return isinstance(self.start, str) and self.start == "hot"

    def chain_count(self, model: Model) -> int:
        if self.chains is None:
            return chains_in(self.start, model) or DEFAULT_CHAINS
        return checks.integer("chains", self.chains)

    def check(self, model: Model, betas: Any) -> None:
        """Refuse what `sample` would, whatever the method, so a slip shows on small models too."""
        given_spins(self.start, model, (*betas.shape, self.chain_count(model)))
        checks.integer("sweeps", self.sweeps)
        if self.warmup is not None:
            checks.integer("warmup", self.warmup, minimum=0)
        if self.time_limit is not None:
            checks.positive("time_limit", self.time_limit)
        kind = self.kernel if isinstance(self.kernel, type) else type(self.kernel)
        if not issubclass(kind, Kernel):
            checks.choice("kernel, unless it is a jaxmc.Kernel,", self.kernel, ("gibbs",))
