"""On the host: where each message lies in one flat vector, and which ones add up.

A *slot* is one state of one variable. A message from a factor to a variable has an entry for each
of that variable's slots.

Loopy sum-product on log messages from factors to variables, all updated at once.

Belief propagation and the Bethe approximation.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmc.exact.junction_plan import is_forest, plan_cliques
from jaxmc.exact.junction_tree import calibrate
from jaxmc.models.base import Model, check_model, conditioned, tempered_blocks, with_observed
from jaxmc.models.factors import Conditioned, FactorBlock
from jaxmc.support import checks
from jaxmc.support.indexing import gather
from jaxmc.support.pytree import is_traced, static
from jaxmc.variational.fixed_point import fixed_point, stationary_value
from jaxmc.variational.logs import (
    along,
    below_peak,
    finite_part,
    fold,
    log_sum_exp,
    mean_log,
    normalised,
    other_axes,
    surprise,
    total,
)
from jaxmc.variational.result import (
    Approximation,
    Problem,
    checked_tolerance,
    first_problem,
    for_each_beta,
    is_invalid,
    padded,
    raise_if_meaningless,
)

# Round a loop of hard constraints a log message can double for ever. Overflow would forge a zero.
_FLOOR = -1e25
_NEGLIGIBLE_LOG_BELIEF = -40.0
_LARGEST_ROUNDING = 1e-2


class Layout(NamedTuple):
    slots: np.ndarray
    """(max_states, variables): each state's slot. Padding points past the last."""
    targets: list[list[np.ndarray]]
    """For each block and each place in its scopes, the (states, factors) slots of the messages."""
    inboxes: list[np.ndarray]
    """(degree, slots) entries for each group of slots. Degrees in a group are within twofold."""
    order: np.ndarray
    """Where each slot is among the groups."""

    @property
    def entries(self) -> int:
        return sum(slots.size for block in self.targets for slots in block)

    def split(self, messages: Float[Array, " entries"]) -> list[list[Array]]:
        """The messages in the shapes of `targets`."""
        ends = np.cumsum([slots.size for block in self.targets for slots in block])
        parts = iter(jnp.split(messages, ends[:-1]))
        return [[next(parts).reshape(slots.shape) for slots in block] for block in self.targets]

    def received(self, messages: Float[Array, " entries"]) -> Float[Array, " slots"]:
        """The sum of the messages to each slot."""
        padded = jnp.append(messages, 0.0)
        sums = [fold(jnp.add, gather(padded, jnp.asarray(each)), 0)[0] for each in self.inboxes]
        return gather(jnp.concatenate(sums), jnp.asarray(self.order))


def lay_out(cardinalities: np.ndarray, scopes: Sequence[np.ndarray]) -> Layout:
    """For non-empty blocks of scopes, each of one table shape."""
    count, states = int(cardinalities.sum()), np.arange(cardinalities.max())[:, None]
    firsts = np.cumsum(cardinalities) - cardinalities
    slots = np.where(states < cardinalities, firsts + states, count).astype(np.int32)
    targets = [[slots[: cardinalities[each[0]], each] for each in block.T] for block in scopes]
    owner = np.concatenate([each.ravel() for block in targets for each in block])
    degrees = np.bincount(owner, minlength=count)
    by_owner = np.append(np.argsort(owner, kind="stable"), len(owner)).astype(np.int32)
    starts, octaves = np.cumsum(degrees) - degrees, np.ceil(np.log2(np.maximum(degrees, 1)))
    groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
    inboxes = []
    for group in groups:
        place = np.arange(max(degrees[group].max(), 1))[:, None]
        inboxes.append(by_owner[np.where(place < degrees[group], starts[group] + place, -1)])
    return Layout(slots, targets, inboxes, np.argsort(np.concatenate(groups)).astype(np.int32))


class Schedule(NamedTuple):
    iterations: Any
    damping: Any
    tolerance: Any


class _Potentials(NamedTuple):
    fields: Float[Array, " slots"]
    """The sum of the factors of one variable, whose messages never change."""
    tables: list[Float[Array, "*states factors"]]


def propagate(
    free: Conditioned, schedule: Schedule, start: Float[Array, "variables states"] | None
) -> tuple[Float[Array, "variables states"], list[Array], Int[Array, ""], Bool[Array, ""]]:
    """The beliefs of the variables and of each block, the iterations, and whether they settled."""
    joint = [block for block in free.blocks if block.scopes.shape[1] > 1]
    single = [block for block in free.blocks if block.scopes.shape[1] == 1]
    layout = lay_out(free.cardinalities, [block.scopes for block in joint])
    fields = jnp.zeros(len(layout.order))
    for scopes, tables in single:
        fields = fields.at[layout.slots[: tables.shape[1], scopes[:, 0]].T].add(tables)
    potentials = _Potentials(fields, [jnp.moveaxis(tables, 0, -1) for _, tables in joint])

    constants = jax.lax.stop_gradient(potentials)
    messages = jnp.zeros(layout.entries)
    if start is not None:
        messages = _first_messages(layout, constants, jax.lax.stop_gradient(start))
    messages, iterations, settled = _iterate(layout, constants, messages, schedule)
    messages = fixed_point(functools.partial(_update, layout), potentials, messages)

    totals = fields + layout.received(messages)
    probabilities = normalised(jnp.append(totals, -jnp.inf)[layout.slots], 0).T
    beliefs = [probabilities[scopes[:, 0], : tables.shape[1]] for scopes, tables in single]
    incoming = _cavities(_at_targets(layout, totals), layout.split(messages))
    for table, cavities in zip(potentials.tables, incoming, strict=True):
        axes = tuple(range(len(cavities)))
        beliefs.append(jnp.moveaxis(normalised(_weighted(table, cavities, axes), axes), -1, 0))
    return probabilities, beliefs, iterations, settled


def _iterate(
    layout: Layout, potentials: _Potentials, messages: Array, schedule: Schedule
) -> tuple[Array, Array, Array]:
    def step(carry: Any) -> Any:
        old, count, _ = carry
        log_beliefs = _at_targets(layout, potentials.fields + layout.received(old))
        new = _send(potentials, _cavities(log_beliefs, layout.split(old)))
        # A zero is a proof, so it is never damped.
        damped = (1 - schedule.damping) * new + schedule.damping * finite_part(old)
        return damped, count + 1, _largest_change(old, new, _flat(log_beliefs))

    def unsettled(carry: Any) -> Array:
        _, count, change = carry
        return (count < schedule.iterations) & (change >= schedule.tolerance)

    initial = messages, jnp.int32(0), jnp.full((), jnp.inf, messages.dtype)
    messages, count, change = jax.lax.while_loop(unsettled, step, initial)
    return messages, count, change <= schedule.tolerance


def _largest_change(old: Array, new: Array, log_beliefs: Array) -> Array:
    """In logarithms, since many changes too small to see as probabilities can tip a variable."""
    scale = jnp.maximum(1, -jnp.minimum(old, log_beliefs))
    vanishing = (log_beliefs < _NEGLIGIBLE_LOG_BELIEF) & (new <= old) & (new > -jnp.inf)
    ignored = vanishing | jnp.isneginf(log_beliefs)
    return jnp.where(ignored, 0.0, jnp.abs(new - old) / scale).max()


def _update(layout: Layout, potentials: _Potentials, messages: Array) -> Array:
    log_beliefs = _at_targets(layout, potentials.fields + layout.received(messages))
    return _send(potentials, _cavities(log_beliefs, layout.split(messages)))


def _first_messages(layout: Layout, potentials: _Potentials, start: Array) -> Array:
    """What the factors would send to variables so distributed. A guess must forbid nothing."""
    real = np.less(layout.slots.T, len(layout.order))
    guess = start[real.nonzero()]
    logs = jnp.log(jnp.maximum(guess, jnp.finfo(guess.dtype).eps))
    return _send(potentials, _at_targets(layout, logs))


def _at_targets(layout: Layout, totals: Float[Array, " slots"]) -> list[list[Array]]:
    return [
        [below_peak(gather(totals, jnp.asarray(slots))) for slots in block]
        for block in layout.targets
    ]


def _cavities(log_beliefs: list[list[Array]], messages: list[list[Array]]) -> list[list[Array]]:
    """What each variable tells each factor: its belief without that factor's own message.

    A state that the factor itself ruled out stays out. It could only meet zeros there anyway.
    """
    return jax.tree.map(lambda belief, own: belief - finite_part(own), log_beliefs, messages)


def _send(potentials: _Potentials, incoming: list[list[Array]]) -> Float[Array, " entries"]:
    def message(table: Array, cavities: list[Array], place: int) -> Array:
        others = other_axes(place, len(cavities))
        return below_peak(log_sum_exp(_weighted(table, cavities, others), others))

    messages = _flat(
        [message(table, cavities, place) for place in range(len(cavities))]
        for table, cavities in zip(potentials.tables, incoming, strict=True)
    )
    return jnp.where(jnp.isneginf(messages), -jnp.inf, jnp.maximum(messages, _FLOOR))


def _weighted(table: Array, cavities: list[Array], places: Iterable[int]) -> Array:
    return sum((along(cavities[place], place, len(cavities)) for place in places), table)


def _flat(blocks: Iterable[list[Array]]) -> Float[Array, " entries"]:
    return jnp.concatenate([each.ravel() for block in blocks for each in block])


class Beliefs(Approximation):
    """What `belief_propagation` returns. `log_z` and `entropy` are Bethe's, and bound nothing."""

    _remedy: ClassVar[str] = "raise damping or iterations, or use a sampler"

    factor_beliefs: tuple[Array, ...]
    """The joint belief of each factor, in the shapes of `model.factor_blocks()`."""
    exact: bool = static()
    """Whether the model, given its evidence, is a forest."""

    def _title(self) -> str:
        return "Sum-product on a forest: exact" if self.exact else "Loopy sum-product: approximate"


def belief_propagation(
    model: Model,
    beta: ArrayLike = 1.0,
    *,
    iterations: int = 1000,
    damping: float = 0.5,
    tolerance: float = 1e-5,
    start: ArrayLike | None = None,
) -> Beliefs:
    """Sum-product: exact in two passes on a forest, and iterated to a fixed point elsewhere.

    The result is differentiable in the model and beta, in memory that is free of `iterations`.

    Args:
        model: any model.
        beta: one inverse temperature, or a vector of them.
        iterations: the most times to update every message.
        damping: the share of its old logarithm that a message keeps, from 0 to below 1.
        tolerance: the change in the log messages below which they have converged.
        start: probabilities of shape (*shape, max_states) to send the first messages from. By
            default messages start uniform, and so never break a symmetry of the model.

    Raises:
        ValueError: if the messages prove the evidence impossible. Under `jit` or `vmap` the result
            has `Problem.IMPOSSIBLE`, a log Z of -inf and beliefs of zero instead.

    >>> import jaxmc
    >>> beliefs = belief_propagation(jaxmc.ising((4, 4), field=0.1), beta=0.2)
    >>> print(f"{beliefs.log_z:.2f} {beliefs.converged} {beliefs.exact}")
    11.74 True False
    """
    model, betas = check_model(model), checks.betas(beta)
    if not 0 <= checks.number("damping", damping) < 1:
        raise ValueError(f"damping must be at least 0 and below 1, got {damping}")
    count = checks.integer("iterations", iterations)
    schedule = Schedule(count, float(damping), checked_tolerance(tolerance))
    beliefs = _solve(model, betas, schedule, _checked_start(start, model))
    raise_if_meaningless(beliefs.problems)
    return dataclasses.replace(beliefs, beta=betas)


def _checked_start(start: ArrayLike | None, model: Model) -> Any:
    if start is None:
        return None
    array = checks.real_array("start", start)
    checks.shape_among("start", array, {(*model.shape, model.max_states): "each state's chance"})
    if not is_traced(array) and array.min() < 0:
        raise ValueError(f"start must hold probabilities, got {array.min():g}")
    return array.reshape(model.size, -1)


@jax.jit
def _solve(model: Model, betas: Array, schedule: Schedule, start: Array | None) -> Beliefs:
    return for_each_beta(lambda beta: _solve_one(model, beta, schedule, start), betas)


def _solve_one(model: Model, beta: Array, schedule: Schedule, start: Array | None) -> Beliefs:
    blocks = tempered_blocks(model, beta)
    free = conditioned(model, blocks)
    scopes, tables = [b.scopes for b in free.blocks], [b.log_tables for b in free.blocks]
    invalid = is_invalid(model, free)
    if exact := is_forest(free.cardinalities, scopes):
        log_z, probabilities, beliefs = calibrate(plan_cliques(free.cardinalities, scopes), tables)
        entropy = jnp.maximum(log_z - mean_log(beliefs, tables), 0)
        iterations, settled = jnp.int32(1), jnp.bool_(True)
    else:
        probabilities, beliefs, iterations, settled = propagate(free, schedule, start)
        entropy = _bethe_entropy(free, probabilities, beliefs)
        value = jax.lax.stop_gradient(entropy + mean_log(beliefs, tables))
        log_z = stationary_value(value, tables, list(beliefs))
        invalid |= jnp.isnan(value)
    emptied = [
        jnp.any(each.reshape(len(each), -1).sum(1) == 0) for each in (probabilities, *beliefs)
    ]
    impossible = jnp.stack([jnp.isneginf(free.constant), *emptied]).any()
    found = {
        Problem.INVALID: invalid,
        Problem.IMPOSSIBLE: impossible,
        Problem.COARSE: _is_coarse(tables, beliefs, log_z if exact else None),
        Problem.UNSETTLED: ~settled,
    }

    def if_possible(array: Array) -> Array:
        return jnp.where(impossible, 0.0, array)

    return Beliefs(
        probabilities=if_possible(with_observed(model, padded(probabilities, model.max_states))),
        log_z=jnp.where(impossible, -jnp.inf, log_z + free.constant),
        entropy=if_possible(entropy),
        beta=beta,
        iterations=iterations,
        problems=first_problem(found),
        factor_beliefs=tuple(map(if_possible, _with_evidence(model, blocks, list(beliefs)))),
        exact=exact,
    )


def _is_coarse(tables: list[Array], beliefs: Any, exact_log_z: Array | None) -> Array:
    """Whether an entry that matters, or on a forest a message's whole part, has lost its digits."""
    too_large, peaks = jnp.bool_(False), jnp.zeros(())
    epsilon = jnp.finfo(peaks.dtype).eps
    for table, belief in zip(tables, beliefs, strict=True):
        too_large |= epsilon * jnp.max(belief * jnp.abs(finite_part(table))) > _LARGEST_ROUNDING
        peaks += finite_part(table.reshape(len(table), -1).max(axis=1)).sum()
    return too_large | (exact_log_z is not None and epsilon * jnp.abs(exact_log_z - peaks) > 1)


def _bethe_entropy(free: Conditioned, probabilities: Array, beliefs: Any) -> Float[Array, ""]:
    """The variables' entropies, less the information that each factor's variables share."""
    single = surprise(probabilities).sum(axis=1)
    shared = (
        single[scopes.T].sum(axis=0) - surprise(belief).reshape(len(scopes), -1).sum(axis=1)
        for (scopes, _), belief in zip(free.blocks, beliefs, strict=True)
        if scopes.shape[1] > 1
    )
    return single.sum() - total(shared)


def _with_evidence(model: Model, blocks: Any, beliefs: list[Array]) -> list[Array]:
    """The beliefs of the model's own factors, by the transpose of slicing the evidence out."""

    def sliced(tables: list[Array]) -> tuple[list[Array], Array]:
        pairs = zip(blocks, tables, strict=True)
        free = conditioned(model, [FactorBlock(block.scopes, each) for block, each in pairs])
        return [block.log_tables for block in free.blocks], free.constant

    _, transpose = jax.vjp(sliced, [jnp.zeros(np.shape(tables)) for _, tables in blocks])
    return transpose((beliefs, jnp.ones(())))[0]
