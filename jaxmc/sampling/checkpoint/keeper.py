"""When a run saves itself, and whether a file may be resumed."""

import os
from pathlib import Path
from typing import Any

from jaxmc.sampling.checkpoint.archive import Contents, read_archive, refusal, write_archive
from jaxmc.sampling.checkpoint.arrays import Misfit, arrays_of, standing_from
from jaxmc.sampling.checkpoint.identity import difference
from jaxmc.sampling.job import Job, Plan, Standing
from jaxmc.sampling.placement import Placement
from jaxmc.support import checks
from jaxmc.support.files import remove_drafts


class Checkpoint:
    """Every host reads the file, and the first alone writes it."""

    def __init__(
        self,
        path: Any,
        every: float,
        identity: dict[str, Any],
        job: Job,
        plan: Plan,
        placement: Placement,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}")
        self._path, self._every = Path(path), checks.positive("checkpoint_every", every)
        self._identity, self._job, self._plan, self._placement = identity, job, plan, placement
        self._stored = read_archive(self._path) if self._path.exists() else None
        if self._stored and (other := difference(self._stored.identity, identity)):
            raise refusal(self._path, f"is from a run with {other}")
        self._saved_at, self._saved_sweep = placement.now(), -1

    def restore(self, carry_shapes: Any) -> Standing | None:
        stored, self._stored, standing = self._stored, None, None
        if stored:
            try:
                standing = standing_from(stored.arrays, self._job, self._plan, carry_shapes)
            except Misfit as misfit:
                raise refusal(self._path, str(misfit)) from None
            self._saved_sweep = int(standing.state.sweep)
        if len(set(self._placement.poll(self._saved_sweep))) > 1:
            raise refusal(self._path, "differs between the hosts, which must all see the same file")
        if self._placement.leads:
            remove_drafts(self._path)
        return standing

    def is_due(self) -> bool:
        return self._placement.now() - self._saved_at >= self._every

    def save(self, standing: Standing) -> None:
        sweep = int(standing.state.sweep)
        if self._placement.leads and sweep != self._saved_sweep:
            write_archive(self._path, Contents(self._identity, arrays_of(standing, self._job)))
        self._saved_at, self._saved_sweep = self._placement.now(), sweep
