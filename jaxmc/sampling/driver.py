"""A host loop over one compiled chunk, which can show progress, save itself and stop early."""

import dataclasses

from jaxmc.sampling import host
from jaxmc.sampling.checkpoint import Checkpoint
from jaxmc.sampling.job import Job, Outcome, Plan, Standing
from jaxmc.sampling.packing import packed_on_host
from jaxmc.sampling.placement import Placement
from jaxmc.sampling.starts import State
from jaxmc.sampling.tempering import warmup as ladders
from jaxmc.sampling.workers import Workers
from jaxmc.support.deadline import Deadline
from jaxmc.support.progress import progress_bar
from jaxmc.support.pytree import is_traced


class HostRun:
    """Warm-up runs the measuring program too, which saves compiling a second one."""

    def __init__(
        self, job: Job, plan: Plan, placement: Placement, checkpoint: Checkpoint | None
    ) -> None:
        self._job, self._plan = job, plan
        self._placement, self._checkpoint = placement, checkpoint
        self._workers = Workers(job, plan.beta, placement)
        self._workers.start(Standing(self._first_state()))
        self._done = 0

    @property
    def is_traced(self) -> bool:
        """Whether an observer's function closes over a value that `vmap` maps."""
        return is_traced(self._workers.parts)

    def run(self, deadline: Deadline, progress: bool | None) -> Outcome:
        plan, workers = self._plan, self._workers
        self._resume()
        self._block = workers.compile([plan.warmup, plan.sweeps, self._done])
        self._pacer = host.Pacer(workers.updates_each * self._block, self._placement.now)
        if self._checkpoint and not self._done:
            self._checkpoint.save(workers.standing())  # A path that cannot be written shows now.
        self._measuring, stopped_by = self._done > plan.warmup, None
        with progress_bar("sampling", plan.warmup + plan.sweeps, "sweeps", progress) as self._bar:
            self._bar.update(self._done)
            try:
                if not self._run_phases(deadline):
                    stopped_by = "time_limit"
            except KeyboardInterrupt:
                if self._placement.spans_hosts:  # The other hosts may be a chunk ahead.
                    raise
                stopped_by = "interrupt"
        standing = workers.standing()
        if self._checkpoint:
            self._checkpoint.save(standing)
        if not self._measuring:
            workers.reset_observers()
            standing = workers.standing()
        return Outcome(standing, workers.results(standing), stopped_by)

    def _first_state(self) -> State:
        job, start = self._job, self._plan.start
        if job.is_tempered:
            entries = self._plan.beta.size * job.ensemble.copies * job.model.size
            return host.jit_one_pass(ladders.with_ladders, entries)(job, self._plan.beta, start)
        if job.packs_spins and start.spins is not None:
            return dataclasses.replace(start, spins=packed_on_host(start.spins, job.model.shape))
        return start

    def _resume(self) -> None:
        saved = self._checkpoint and self._checkpoint.restore(self._workers.carry_shapes())
        if saved:
            self._workers.start(saved)
            self._done = int(saved.state.sweep) - int(self._plan.start.sweep)

    def _run_phases(self, deadline: Deadline) -> bool:
        plan, warmed = self._plan, True
        if not self._measuring:
            # A run that can resume never cuts its warm-up short to measure something.
            warmed = self._warm_up(deadline, share=1.0 if self._checkpoint else 0.5)
            if self._checkpoint and not warmed:
                return False
            self._workers.reset_observers()
            self._measuring, self._done = True, plan.warmup
        return self._advance_to(plan.warmup + plan.sweeps, deadline, share=1.0) and warmed

    def _warm_up(self, deadline: Deadline, share: float) -> bool:
        for sweep in ladders.tuning_sweeps(self._job, self._plan.warmup):
            if self._done <= sweep:
                if not self._advance_to(sweep, deadline, share) or deadline.passed(share):
                    return False
                self._retune()
        return self._advance_to(self._plan.warmup, deadline, share)

    def _retune(self) -> None:
        state = self._workers.standing().state
        bare = state.replicas._replace(spins=None)
        tuned = host.jit_one_pass(ladders.retuned, 0)(self._job, bare)
        replicas = tuned._replace(spins=state.replicas.spins)
        self._workers.start(Standing(State(None, state.sweep, replicas)))

    def _advance_to(self, sweep: int, deadline: Deadline, share: float) -> bool:
        while self._done < sweep:
            blocks = self._pacer.next_steps((sweep - self._done) // self._block)
            self._workers.advance(blocks)
            self._done += blocks * self._block
            self._bar.update(blocks * self._block)
            if self._checkpoint and self._checkpoint.is_due():
                self._checkpoint.save(self._workers.standing())
            if self._done < sweep and deadline.passed(share):
                return False
        return True
