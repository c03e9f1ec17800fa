"""Any optax optimiser as a `Process`, whose step is one update and whose state holds the trace.

`ExactDescent` follows exact gradients until they vanish. `StochasticDescent` follows noisy ones,
and averages the later half of its iterates (Polyak and Juditsky, 1992). `iterate` runs either in
chunks on the host, or as one scan under `jit` and `vmap`.
"""

import abc
import functools
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.learning.parameters import Parameters, Vector
from jaxmc.learning.result import Trace
from jaxmc.runtime.budget import Budget
from jaxmc.runtime.checkpoint import Arrays, stored_like
from jaxmc.runtime.loop import Driver, Process
from jaxmc.support.pytree import PyTree, Tree, is_staged, is_traced, static
from jaxmc.support.xla import run_once

_State = TypeVar("_State", bound=Tree)
Optimizer: TypeAlias = optax.GradientTransformation

# A line search that improves neither the loss nor the gradient this often has run out of digits.
_PATIENCE = 5
_FINGERPRINT_STEPS = 8


class Objective(PyTree, abc.ABC):
    """What a descent minimises. Its gradients may be noisy, and may keep a memory between steps."""

    has_loss: ClassVar[bool] = True
    memory_names: ClassVar[Tree] = None
    """What a checkpoint calls the arrays of the memory."""

    parameters: Parameters

    @property
    @abc.abstractmethod
    def updates(self) -> int:
        """Count the variables that one gradient visits, over all examples or chains."""

    def first_memory(self) -> Tree:
        """Give the memory before the first step."""
        return None

    def loss(self, vector: Vector) -> Float[Array, ""]:
        """Compute the loss of one example, where that can be done exactly."""
        raise NotImplementedError

    def estimate(self, vector: Vector, memory: Tree) -> tuple[Array | None, Vector, Tree]:
        """Estimate the loss, if there is one, and its gradient, and give the next memory."""
        return *jax.value_and_grad(self.loss)(vector), memory


class Iteration(Process[_State]):
    """A process of at most `steps` steps, whose state counts them in a field `steps`."""

    objective: Objective
    steps: int = static()

    @abc.abstractmethod
    def init(self) -> _State:
        """Make the state before the first step."""

    @abc.abstractmethod
    def stored_names(self) -> Tree:
        """Name the state's arrays for checkpoints, which hold these names for ever.

        A name that stands for a subtree has its leaves numbered.
        """

    def is_finished(self, state: _State) -> bool:
        """Tell on the host whether further steps would change nothing."""
        return False


class DescentState(NamedTuple):
    """An optimiser's progress. After a step that is not `finite`, the vector stays where it was."""

    vector: Vector
    optimizer: optax.OptState
    finite: Bool[Array, ""]
    steps: Int[Array, ""]
    trace: Trace
    answer: Vector
    """The result if the descent ends here."""
    memory: Tree


class _Plateau(NamedTuple):
    """The loss and the gradient's norm, last and at best, and the steps since either improved."""

    last: Float[Array, " 2"]
    best: Float[Array, " 2"]
    idle: Int[Array, ""]
    rests: Bool[Array, ""]


class Descent(Iteration[DescentState]):
    """What both descents share. An `optimizer` of None is the default, which never recompiles."""

    optimizer: Optimizer | None = static()

    @abc.abstractmethod
    def _optimizer(self) -> Optimizer: ...

    def _first_state(self, memory: Tree) -> DescentState:
        start = self.objective.parameters.initial()
        unknown = jnp.full(self.steps, jnp.nan, start.dtype)
        trace = Trace(unknown if self.objective.has_loss else None, unknown)
        state, finite = self._optimizer().init(start), jnp.isfinite(start).all()
        return DescentState(start, state, finite, jnp.int32(0), trace, start, memory)

    def _names(self, memory: Tree) -> Tree:
        names: Tree = "vector", "optimizer", "finite", "steps", "trace", "answer", memory
        return DescentState(*names)

    def _updated(self, state: DescentState, gradient: Vector, **extra: object) -> DescentState:
        chex.assert_equal_shape([gradient, state.vector])
        update = optax.with_extra_args_support(self._optimizer()).update
        change, optimizer = update(gradient, state.optimizer, state.vector, **extra)
        vector = state.vector + change
        finite = state.finite & jnp.isfinite(vector).all()
        vector = jnp.where(finite, vector, state.vector)
        return state._replace(vector=vector, optimizer=optimizer, finite=finite)


class ExactDescent(Descent):
    """Follows exact gradients, and rests once all their entries are `negligible` or rounding."""

    negligible: float

    def init(self) -> DescentState:
        unseen = jnp.full(2, jnp.inf)
        return self._first_state(_Plateau(unseen, unseen, jnp.int32(0), jnp.asarray(False)))

    def stored_names(self) -> Tree:
        names: Tree = "last", "best", "idle", "rests"
        return self._names(_Plateau(*names))

    def is_finished(self, state: DescentState) -> bool:
        return bool(state.memory.rests) or not state.finite

    def step(self, constants: None, state: DescentState, inputs: None) -> tuple[DescentState, None]:
        def is_due(now: DescentState) -> Array:
            return now.finite & ~now.memory.rests & (now.steps == state.steps)

        # Unlike `cond`, a loop of one turn is skipped under vmap too, once all members rest.
        moved = jax.lax.while_loop(is_due, self._move, state._replace(trace=Trace(None, None)))  # type: ignore[arg-type]
        trace = _recorded(state.trace, moved.steps - 1, Trace(*moved.memory.last))
        return moved._replace(trace=trace), None

    def _move(self, state: DescentState) -> DescentState:
        loss, plateau = self.objective.loss, state.memory
        value, gradient = jax.value_and_grad(loss)(state.vector)
        seen = jnp.stack([value, jnp.linalg.norm(gradient)])
        idle = jnp.where((seen < plateau.best).any(), 0, plateau.idle + 1)
        patience = self.steps if works_with(self._optimizer(), value=1.0) else _PATIENCE
        negligible = jnp.maximum(self.negligible, 4 * jnp.finfo(gradient.dtype).eps)
        rests = (idle >= patience) | (jnp.abs(gradient).max() <= negligible)
        moved = self._updated(state, gradient, value=value, grad=gradient, value_fn=loss)
        # At rest the optimiser's own state is never read again.
        vector, finite = jnp.where(rests, state.vector, moved.vector), rests | moved.finite
        plateau = _Plateau(seen, jnp.minimum(plateau.best, seen), idle, rests)
        return moved._replace(
            vector=vector, finite=finite, steps=state.steps + 1, answer=vector, memory=plateau
        )

    def _optimizer(self) -> Optimizer:
        return self.optimizer or optax.lbfgs()


class StochasticDescent(Descent):
    """Follows noisy gradients. Its answer is the mean of the later half of the iterates."""

    def init(self) -> DescentState:
        return self._first_state(self.objective.first_memory())

    def stored_names(self) -> Tree:
        return self._names(self.objective.memory_names)

    def step(self, constants: None, state: DescentState, inputs: None) -> tuple[DescentState, None]:
        value, gradient, memory = self.objective.estimate(state.vector, state.memory)
        state = self._updated(state, gradient, **{} if value is None else {"value": value})
        averaged = jnp.maximum(state.steps - self.steps // 2 + 1, 1)
        mean = state.answer + (state.vector - state.answer) / averaged
        trace = _recorded(state.trace, state.steps, Trace(value, jnp.linalg.norm(gradient)))
        return state._replace(steps=state.steps + 1, trace=trace, answer=mean, memory=memory), None

    def _optimizer(self) -> Optimizer:
        # Adam's steps do not grow with the number of terms that share a parameter.
        return self.optimizer or optax.adam(optax.exponential_decay(0.1, self.steps, 0.01), b2=0.99)


def descend(descent: Descent, budget: Budget, section: str = "descent") -> DescentState:
    """Run a descent until it finishes or the budget ends."""
    if descent.optimizer is not None and not is_staged(descent):
        # An optimiser may close over a value that `vmap` maps, such as its learning rate.
        jaxpr = jax.make_jaxpr(lambda: optimizer_fingerprint(descent.optimizer))()
        if is_traced(jaxpr.consts):
            return jax.jit(lambda staged: iterate(staged, budget, section))(descent)
    return iterate(descent, budget, section)


def iterate(process: Iteration[_State], budget: Budget, section: str) -> _State:
    """Run a process until it finishes or the budget ends, saving it in this checkpoint section."""
    updates = process.objective.updates
    first = run_once(type(process).init, updates, process)
    if is_staged(process):
        budget.refuse_under_trace()
        driver = Driver(process, first, budget, updates)
        driver.advance(process.steps)
        return driver.state

    replicate = budget.placement.replicate
    # A step has many short loops, which 512-bit vectors make about 15% slower.
    driver = Driver(
        replicate(process), replicate(first), budget, updates, charge=1, wide_vectors=False
    )
    names = jax.tree.leaves(jax.tree.map(_numbered, process.stored_names(), first))

    def collect() -> Arrays:
        leaves = (
            jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(driver.state)
        )
        return dict(zip(names, map(np.asarray, leaves), strict=True))

    def restore(arrays: Arrays) -> None:
        stored = [stored_like(arrays, name, x.shape, x.dtype) for name, x in collect().items()]
        state = jax.tree.unflatten(jax.tree.structure(first), stored)
        driver.state = replicate(jax.tree.map(_typed_like, state, first))

    with budget.checkpoint.section(section, collect, restore), budget.until_spent():
        done = int(driver.state.steps)
        with budget.shown(f"fit, {section}", "steps", process.steps, done):
            driver.advance(process.steps - done, until=process.is_finished)
    return jax.device_get(driver.state)


def works_with(optimizer: Optimizer, **offered: float) -> bool:
    """Tell whether it needs only the gradient and these. A line search needs the function too."""
    vector = jax.ShapeDtypeStruct((1,), jnp.result_type(float))
    state = jax.eval_shape(optimizer.init, vector)
    try:
        update = optax.with_extra_args_support(optimizer).update
        jax.eval_shape(update, vector, state, vector, **offered)
    except TypeError:
        return False
    return True


@functools.partial(jax.jit, static_argnums=0)
def optimizer_fingerprint(optimizer: Optimizer) -> Float[Array, "steps 2"]:
    """Record an optimiser's first updates on a fixed quadratic.

    A function cannot be stored or compared, so optimisers are told apart by what they do.
    """

    def loss(vector: Vector) -> Array:
        return jnp.sum(jnp.array([0.3, 2.0]) * vector**2) / 2

    def step(carry: tuple[Vector, Tree], _: None) -> tuple[tuple[Vector, Tree], Vector]:
        value, gradient = jax.value_and_grad(loss)(vector := carry[0])
        update = optax.with_extra_args_support(optimizer).update
        change, state = update(
            gradient, carry[1], vector, value=value, grad=gradient, value_fn=loss
        )
        return (vector + change, state), change

    start = jnp.array([1.0, -3.0])
    return jax.lax.scan(step, (start, optimizer.init(start)), length=_FINGERPRINT_STEPS)[1]


def _recorded(trace: Trace, step: Array, entry: Trace) -> Trace:
    return jax.tree.map(
        lambda x, y: jax.lax.dynamic_update_index_in_dim(x, y, step, 0), trace, entry
    )


def _numbered(name: str, part: Tree) -> list[str]:
    if isinstance(part, jax.Array):
        return [name]
    return [f"{name}.{number}" for number in range(len(jax.tree.leaves(part)))]


def _is_key(leaf: Array) -> bool:
    """Tell whether a leaf is a typed key, as optimisers that add noise keep."""
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _typed_like(stored: np.ndarray, like: Array) -> Tree:
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(like))
    return stored
