"""The mean-field bound E_q[-beta E] + H(q), and the fields that maximise it tree by tree.

What `mean_field` returns.

Raise the bound: by exact updates of one colour at a time, or by an optax optimiser.

Mean field, naive or structured, from several starts at once.

Where each restart begins: a random product distribution that gives no zero any weight.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from jaxmc.exact.junction_tree import calibrate
from jaxmc.models.base import Model, check_model, conditioned, tempered_blocks, with_observed
from jaxmc.models.factors import Conditioned, FactorBlock
from jaxmc.models.pairwise import Pairwise
from jaxmc.support import checks
from jaxmc.support.pytree import StaticArray, is_staged, static, with_fresh_views
from jaxmc.variational.fixed_point import fixed_point, stationary_value
from jaxmc.variational.forests import Family, Forest, Tables, choose_forest, plan_family
from jaxmc.variational.logs import (
    along,
    below_peak,
    finite_part,
    log_sum_exp,
    mean_log,
    normalised,
    other_axes,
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

ByState: TypeAlias = Float[Array, "states variables"]
# In units of the precision, for each unit of the terms' magnitudes.
_ROUNDING = 32
# A state this rare is dropped, so that its support is the same at any precision.
_RAREST = 1e-30
_TIE = 8
# Two optima are different if some probability differs by more than this.
_DISTINCT = 0.05
_LEAN = 4.0
_FIRST_PENALTY = 0.5
_GROWTH = 1.2
_DECAY = 0.99
_LARGEST_PENALTY = 1e6
_JITTER = 0.3
# A state counts as in use when its log probability is within this of its variable's best.
_IN_USE = -3.0


class Member(NamedTuple):
    """One distribution of the family."""

    log_normaliser: Float[Array, ""]
    probabilities: ByState
    kept: list[Array]


def member(family: Family, tables: Tables, fields: ByState) -> Member:
    if family.cliques is None:
        return Member(log_sum_exp(fields, 0).sum(), normalised(fields, 0), [])
    blocks = [fields[:count, variables].T for count, variables in family.groups]
    log_z, probabilities, beliefs = calibrate(family.cliques, [*tables.kept, *blocks])
    return Member(log_z, probabilities.T, list(beliefs[: len(tables.kept)]))


def objective(family: Family, tables: Tables, fields: ByState) -> Float[Array, ""]:
    """The kept factors cancel between the energy and the entropy."""
    log_normaliser, probabilities, _ = member(family, tables, fields)
    own = expected(tables.own, [probabilities], (0,))
    outside = total([own, *cut_expectations(family, tables.cut, probabilities)])
    return log_normaliser - mean_log([probabilities], [fields]) + outside + tables.constant


def beliefs_and_entropy(family: Family, tables: Tables, fields: ByState) -> tuple[Tables, Array]:
    log_normaliser, probabilities, kept = member(family, tables, fields)
    cut = []
    for (scopes, _), table in zip(family.cuts, tables.cut, strict=True):
        marginals = _of_scopes(probabilities, scopes, table)
        factors = (along(each, place, len(marginals)) for place, each in enumerate(marginals))
        cut.append(functools.reduce(operator.mul, factors))
    entropy = log_normaliser - mean_log([probabilities, *kept], [fields, *tables.kept])
    return Tables(probabilities, cut, kept, jnp.ones(())), jnp.maximum(entropy, 0)


def rounding_allowance(
    family: Family, magnitudes: Tables, tables: Tables, fields: ByState
) -> Array:
    """What to take off the objective so that rounding cannot lift it above log Z."""
    beliefs, _ = beliefs_and_entropy(family, tables, fields)
    terms = mean_log(jax.tree.leaves(beliefs), jax.tree.leaves(magnitudes))
    terms += jnp.sum(beliefs.own * jnp.abs(finite_part(fields))) + fields.size
    # A variable's own factors are added one by one, and each addition rounds.
    terms += (
        jnp.sum(beliefs.own * finite_part(magnitudes.own) * family.own_factors[None]) / _ROUNDING
    )
    # Exact inference takes each table's largest entry off, and adds them back.
    peaks = (table.reshape(len(table), -1).max(axis=1) for table in tables.kept)
    terms += total(jnp.abs(finite_part(peak)) for peak in peaks)
    return _ROUNDING * jnp.finfo(fields.dtype).eps * terms


def best_fields(
    family: Family, tables: Tables, probabilities: ByState, step: ArrayLike | None = None
) -> ByState:
    """The expected log tables given each state. Only the variables of `step` get theirs."""
    fields = tables.own
    for (scopes, due), whole in zip(family.cuts, tables.cut, strict=True):
        for place, rows in enumerate(due):
            table: Array = whole
            variables: Any = scopes
            if step is not None:
                chosen = jnp.asarray(rows)[step]
                table = jnp.take(whole, chosen, axis=-1, mode="clip")
                variables = jnp.take(scopes, chosen, axis=0, fill_value=fields.shape[1])
            marginals = _of_scopes(probabilities, variables, table)
            pull = expected(table, marginals, other_axes(place, len(due)))
            fields = fields.at[: len(pull), variables[:, place]].add(pull, mode="drop")
    return below_peak(fields)


def cut_expectations(family: Family, cut: list[Array], probabilities: ByState) -> list[Array]:
    return [
        expected(table, _of_scopes(probabilities, scopes, table), tuple(range(table.ndim - 1)))
        for (scopes, _), table in zip(family.cuts, cut, strict=True)
    ]


def expected(table: Array, marginals: Sequence[Array], places: tuple[int, ...]) -> Array:
    """Average over independent variables: -inf if they can reach a zero, however rarely."""
    weighted, reaches_zero = finite_part(table), jnp.isneginf(table)
    for place in places:
        chance = along(marginals[place], place, len(marginals))
        weighted, reaches_zero = weighted * chance, reaches_zero & (chance > 0)
    return jnp.where(reaches_zero, -jnp.inf, weighted).sum(axis=places)


def _of_scopes(probabilities: ByState, scopes: np.ndarray | Array, table: Array) -> list[Array]:
    return [
        jnp.take(probabilities[:count], scopes[:, place], axis=1, mode="clip")
        for place, count in enumerate(table.shape[:-1])
    ]


class MeanField(Approximation):
    """The best restart. `log_z` is its lower bound, less an allowance for rounding."""

    _remedy: ClassVar[str] = "the bound holds, but more iterations may raise it"

    bounds: Float[Array, "... restarts"]
    """The bound of every restart."""
    multimodal: Bool[Array, "..."]
    """Whether some restart converged to other probabilities than the best one's."""
    _fields: Float[Array, "... states variables"]
    _forest: Forest = static()
    _structure: tuple[StaticArray, ...] = static()

    @property
    def subgraph(self) -> Int[np.ndarray, "edges 2"]:
        """The edges that were treated exactly. It can be passed to another call."""
        return self._forest.edges.array

    def lower_bound(self, model: Model) -> Float[np.ndarray, "..."]:
        """The bound worked out again on the host, in float64 and from unrounded parameters.

        It holds for the `model` given, which must have the structure of the one that was fitted.
        """
        if is_staged(self, model):
            raise TypeError("lower_bound needs concrete values: call it outside jit, vmap and grad")
        if structure_of(check_model(model)) != self._structure:
            raise ValueError("model must have the factors and observed variables of the one fitted")
        exact = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), (model, self._fields))
        (model, fields), betas = with_fresh_views(exact), np.array(self.beta, np.float64)
        bounds = np.empty_like(betas)
        with jax.enable_x64(True), jax.default_device("cpu"):
            for place, beta in np.ndenumerate(betas):
                bounds[place] = _bound(model, beta, fields[place], self._forest.edges)
        return bounds[()]

    def _title(self) -> str:
        kind = f"Mean field on {len(self.subgraph)} edges" if len(self.subgraph) else "Mean field"
        return f"{kind}: log Z is at least the best of {self.bounds.shape[-1]} restarts"

    def _remarks(self, place: tuple[int, ...]) -> list[str]:
        remarks = super()._remarks(place)
        if np.asarray(self.multimodal)[place]:
            remarks.append(
                "restarts found different optima, so the probabilities describe one mode of several"
            )
        if self._forest.left_out:
            remarks.append(
                f"{self._forest.left_out} of the subgraph's edges were left out, so that no factor "
                "outside it joins two variables of one tree; .subgraph has the rest"
            )
        return remarks


def structure_of(model: Model) -> tuple[StaticArray, ...]:
    return tuple(map(StaticArray, (model.cardinalities, model.observed, *model.scopes())))


def with_magnitudes(model: Model, beta: Array) -> tuple[Conditioned, Conditioned]:
    """The tables given the evidence, and the absolute values of what was added up to make them."""
    blocks = tempered_blocks(model, beta)
    sizes = [FactorBlock(scopes, jnp.abs(finite_part(tables))) for scopes, tables in blocks]
    return conditioned(model, blocks), conditioned(model, sizes)


@functools.partial(jax.jit, static_argnames="edges")
def _bound(model: Model, beta: Array, fields: Array, edges: StaticArray) -> Array:
    free, magnitudes = with_magnitudes(model, beta)
    family = plan_family(free, edges.array)
    tables = family.split(free)
    allowance = rounding_allowance(family, family.split(magnitudes), tables, fields)
    bound = objective(family, tables, fields) - allowance
    return jnp.where(is_invalid(model, free) | jnp.isnan(bound), -jnp.inf, bound)


class Limits(NamedTuple):
    iterations: Any
    tolerance: Any


class Point(NamedTuple):
    fields: ByState
    probabilities: ByState


class Climb(NamedTuple):
    point: Point
    iterations: Int[Array, ""]
    change: Float[Array, ""]
    """The most that an update moves any probability."""

    def goes_on(self, limits: Limits) -> Bool[Array, ""]:
        return (self.iterations < limits.iterations) & (self.change >= limits.tolerance)


def sweep(family: Family, tables: Tables, point: Point) -> Point:
    """Give each tree in turn its best distribution. Trees of one step share no factor."""

    def update(step: Array, old: Point) -> Point:
        fields = best_fields(family, tables, old.probabilities, step)
        due = ((step == family.step_of) & (fields.max(axis=0) == 0))[None]
        fields = jnp.where(due, fields, old.fields)
        probabilities = member(family, tables, fields).probabilities
        rare = probabilities < _RAREST
        new = Point(jnp.where(rare, -jnp.inf, fields), jnp.where(rare, 0.0, probabilities))
        return jax.tree.map(lambda new, old: jnp.where(due, new, old), new, old)

    return jax.lax.fori_loop(0, int(family.step_of.max()) + 1, update, point)


def ascend(family: Family, tables: Tables, point: Point, limits: Limits) -> Climb:
    def step(old: Climb) -> Climb:
        new = sweep(family, tables, old.point)
        change = jnp.abs(new.probabilities - old.point.probabilities).max()
        return Climb(new, old.iterations + 1, change)

    return jax.lax.while_loop(lambda climb: climb.goes_on(limits), step, _outset(point))


def optimise(
    optimizer: optax.GradientTransformation,
    family: Family,
    tables: Tables,
    point: Point,
    limits: Limits,
) -> Climb:
    """The best iterate. One sweep comes first, to settle which states can have any weight."""
    point = sweep(family, tables, point)
    transform, dropped = optax.with_extra_args_support(optimizer), jnp.isneginf(point.fields)

    def fields_of(parameters: Array) -> ByState:
        return below_peak(jnp.where(dropped, -jnp.inf, parameters))

    def loss(parameters: Array) -> Array:
        return -objective(family, tables, fields_of(parameters))

    def step(carry: Any) -> Any:
        best, lowest, parameters, state = carry
        value, grad = jax.value_and_grad(loss)(parameters)
        fields = fields_of(parameters)
        here = Point(fields, member(family, tables, fields).probabilities)
        updated = member(family, tables, best_fields(family, tables, here.probabilities))
        change = jnp.abs(updated.probabilities - here.probabilities).max()
        # Near an optimum the values differ by rounding alone, and the later iterate is closer.
        is_best = value <= lowest + _TIE * jnp.finfo(value.dtype).eps * (1 + jnp.abs(lowest))
        here, change = jax.tree.map(
            lambda new, old: jnp.where(is_best, new, old), (here, change), (best.point, best.change)
        )
        updates, state = transform.update(
            grad, state, parameters, value=value, grad=grad, value_fn=loss
        )
        parameters = optax.apply_updates(parameters, updates)
        return Climb(here, best.iterations + 1, change), jnp.fmin(value, lowest), parameters, state

    parameters = finite_part(point.fields)
    outset = _outset(point)
    initial = outset, outset.change, parameters, transform.init(parameters)
    return jax.lax.while_loop(lambda carry: carry[0].goes_on(limits), step, initial)[0]


def _outset(point: Point) -> Climb:
    return Climb(point, jnp.int32(0), jnp.full((), jnp.inf, point.fields.dtype))


def mean_field(
    key: Key[Array, ""],
    model: Model,
    beta: ArrayLike = 1.0,
    *,
    restarts: int = 8,
    iterations: int = 1000,
    tolerance: float = 1e-4,
    optimizer: optax.GradientTransformation | None = None,
    subgraph: str | ArrayLike | None = None,
) -> MeanField:
    """The product distribution closest to the model, and the lower bound on log Z that it gives.

    The result is differentiable in the model and beta, in memory that is free of `iterations`.

    Args:
        key: for the starts.
        model: any model.
        beta: one inverse temperature, or a vector of them.
        restarts: how many starts to climb from.
        iterations: the most sweeps, or steps of the optimiser, in each stage.
        tolerance: the change in the probabilities below which they have converged.
        optimizer: an optax optimiser to use in place of coordinate ascent.
        subgraph: "forest", or the (edges, 2) flat indices of one, for a product over trees rather
            than over variables. Edges are kept, strongest or earliest first, as long as no factor
            outside the forest joins two variables of one tree.

    >>> import jaxmc
    >>> for subgraph in None, "forest":
    ...     fit = mean_field(jax.random.key(0), jaxmc.ising((4, 4)), 0.2, subgraph=subgraph)
    ...     print(f"{fit.log_z:.1f}")
    11.1
    11.3
    """
    key, model, betas = checks.key(key), check_model(model), checks.betas(beta)
    restarts = checks.integer("restarts", restarts)
    limits = Limits(checks.integer("iterations", iterations), checked_tolerance(tolerance))
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), got {optimizer!r}"
        )
    fit = _solve(key, model, betas, limits, restarts, optimizer, choose_forest(model, subgraph))
    raise_if_meaningless(fit.problems)
    return dataclasses.replace(fit, beta=betas)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _solve(key: Array, model: Model, betas: Array, *settings: Any) -> MeanField:
    return for_each_beta(lambda beta: _solve_one(key, model, beta, *settings), betas)


def _solve_one(
    key: Array,
    model: Model,
    beta: Array,
    limits: Limits,
    restarts: int,
    optimizer: optax.GradientTransformation | None,
    forest: Forest,
) -> MeanField:
    free, magnitudes = with_magnitudes(model, beta)
    naive = plan_family(free, np.zeros((0, 2), int))
    family = plan_family(free, forest.edges.array) if len(forest.edges.array) else naive
    tables = family.split(free)
    held = jax.lax.stop_gradient((naive.split(free), tables, family.split(magnitudes)))
    naive_tables, held_tables, sizes = held
    climb_from = ascend if optimizer is None else functools.partial(optimise, optimizer)

    def restart(number: Array) -> tuple[Climb, Array]:
        start_key, search_key = jax.random.split(jax.random.fold_in(key, number))
        point = random_start(start_key, naive_tables, number)
        if not isinstance(model, Pairwise):
            point = avoid_zeros(search_key, naive, naive_tables, point, limits.iterations)
        climb = climb_from(naive, naive_tables, point, limits)
        if family is not naive:
            # Going on from the naive optimum is what makes the bound no worse than it.
            point = Point(naive_tables.own, climb.point.probabilities)
            climb = climb_from(family, held_tables, point, limits)
        fields = climb.point.fields
        allowance = rounding_allowance(family, sizes, held_tables, fields)
        bound = objective(family, held_tables, fields) - allowance
        return climb, jnp.where(jnp.isnan(bound), -jnp.inf, bound)

    climbs, bounds = jax.vmap(restart)(jnp.arange(restarts))
    best, settled = bounds.argmax(), (climbs.change <= limits.tolerance) & (bounds > -jnp.inf)
    reached = climbs.point.probabilities
    elsewhere = jnp.abs(reached - reached[best][None]).max(axis=(1, 2)) > _DISTINCT
    found = {
        Problem.INVALID: is_invalid(model, free),
        Problem.IMPOSSIBLE: jnp.isneginf(jnp.minimum(free.constant, tables.own.max(axis=0).min())),
        Problem.INFEASIBLE: jnp.isneginf(bounds[best]),
        Problem.UNSETTLED: ~settled[best],
    }
    fields = fixed_point(functools.partial(_update, family), tables, climbs.point.fields[best])
    beliefs, entropy = beliefs_and_entropy(family, tables, fields)
    return MeanField(
        probabilities=with_observed(model, padded(beliefs.own.T, model.max_states)),
        log_z=stationary_value(bounds[best], jax.tree.leaves(tables), jax.tree.leaves(beliefs)),
        entropy=entropy,
        beta=beta,
        iterations=climbs.iterations[best],
        problems=first_problem(found),
        bounds=bounds,
        multimodal=jnp.any(settled & elsewhere) & settled[best],
        _fields=fields,
        _forest=forest,
        _structure=structure_of(model),
    )


def _update(family: Family, tables: Tables, fields: ByState) -> ByState:
    """Every tree's update at once, within the states that have weight."""
    updated = best_fields(family, tables, member(family, tables, fields).probabilities)
    return jnp.where(jnp.isneginf(fields), -jnp.inf, updated)


def random_start(key: Key[Array, ""], tables: Tables, restart: Array) -> Point:
    """Every second restart leans to one state throughout: noise alone freezes into domains."""
    states = len(tables.own)
    lean = _LEAN * (restart % 2 == 0) * jax.nn.one_hot(restart // 2 % states, states)
    noise = jax.random.normal(key, tables.own.shape)
    return _at(tables.own + noise + lean[:, None])


def avoid_zeros(
    key: Key[Array, ""], family: Family, tables: Tables, point: Point, iterations: Any
) -> Point:
    """Soften each zero to a penalty, and raise it for as long as the states in use can reach it.

    Each factor has a penalty of its own, so that one that stays broken comes to outweigh those
    that hold it there. A start that reaches no zero is left as it is.
    """
    floors = [_lowest_allowed(table) for table in tables.cut]

    def broken(point: Point) -> list[Array]:
        return [jnp.isneginf(e) for e in cut_expectations(family, tables.cut, point.probabilities)]

    def step(carry: Any) -> Any:
        soft, _, penalties, _, count = carry
        cut = [
            jnp.where(jnp.isneginf(table), jnp.broadcast_to(floor - penalty, table.shape), table)
            for table, floor, penalty in zip(tables.cut, floors, penalties, strict=True)
        ]
        # Without noise, a symmetric constraint would hold its variables at a tie.
        jitter = _JITTER * jax.random.normal(jax.random.fold_in(key, count), tables.own.shape)
        soft = sweep(family, tables._replace(own=tables.own + jitter, cut=cut), soft)
        hard = _at(jnp.where(soft.fields < _IN_USE, -jnp.inf, soft.fields))
        faults = broken(hard)
        return soft, hard, jax.tree.map(_reweighted, penalties, faults), faults, count + 1

    def searching(carry: Any) -> Array:
        *_, faults, count = carry
        return jnp.array([each.any() for each in faults], bool).any() & (count < iterations)

    penalties = [jnp.full(floor.shape, _FIRST_PENALTY, floor.dtype) for floor in floors]
    initial = point, point, penalties, broken(point), jnp.int32(0)
    return jax.lax.while_loop(searching, step, initial)[1]


def _reweighted(penalty: Array, broken: Array) -> Array:
    return jnp.clip(penalty * jnp.where(broken, _GROWTH, _DECAY), _FIRST_PENALTY, _LARGEST_PENALTY)


def _lowest_allowed(table: Array) -> Array:
    by_entry = table.reshape(-1, table.shape[-1])
    highest = finite_part(by_entry.max(axis=0, keepdims=True))
    return jnp.where(jnp.isneginf(by_entry), highest, by_entry).min(axis=0)


def _at(fields: Array) -> Point:
    return Point(below_peak(fields), normalised(fields, 0))
