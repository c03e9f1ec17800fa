"""The arguments of `marginals` that only a sampler reads."""

from typing import Any, NamedTuple

from jaxmc.kernels import Kernel
from jaxmc.models import MarkovLogic, Model
from jaxmc.sampling.irreducibility import may_be_reducible
from jaxmc.sampling.sample import DEFAULT_CHAINS, KERNELS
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

    @property
    def method(self) -> str:
        """What the result calls the sampler. A kernel of the user's own counts as Gibbs."""
        return self.kernel if isinstance(self.kernel, str) else "gibbs"

    def for_method(self, method: str, model: Model) -> "SamplingOptions":
        """With MC-SAT if it is asked for, or if hard formulas may trap Gibbs under "auto"."""
        is_default = isinstance(self.kernel, str) and self.kernel == "gibbs"
        if method == "mc-sat" and not is_default and self.method != method:
            raise ValueError(f'method="mc-sat" takes no other kernel, got {self.kernel!r}')
        may_choose = method == "auto" and is_default and isinstance(model, MarkovLogic)
        if method == "mc-sat" or (may_choose and may_be_reducible(model)):
            return self._replace(kernel="mc-sat")
        return self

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
            checks.choice("kernel, unless it is a jaxmc.Kernel,", self.kernel, KERNELS)
