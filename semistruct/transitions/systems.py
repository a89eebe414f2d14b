"""The arc-standard and arc-eager systems (Nivre, 2008), with their static oracles."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.dependency import DependencyCRF
from semistruct.distributions.shared import checks
from semistruct.semirings import values
from semistruct.transitions.state import LEFT, NAMES, REDUCE, RIGHT, SHIFT, State

Length = Int[ArrayLike, ""] | None


@dataclass(frozen=True)
class System(ABC):
    """Any run of legal moves over n words ends after 2n, in a projective tree with one root.

    An action is a move and a label. Only `LEFT` and `RIGHT` have a label; -1 is none, and padding.
    The methods work under `jit`, and take batches through `vmap`.
    """

    @abstractmethod
    def legal(self, state: State) -> Bool[Array, " 4"]:
        """Which of `SHIFT`, `REDUCE`, `LEFT` and `RIGHT` may come next."""

    @abstractmethod
    def apply(self, state: State, action: Int[Array, " 2"]) -> State:
        """The state after a legal action. Padding changes nothing."""

    @abstractmethod
    def _advice(self, state: State, gold: Int[Array, " n+1"]) -> Array:
        """The move that leads toward the gold heads."""

    def oracle(
        self, heads: Int[ArrayLike, " n"], labels: Int[ArrayLike, " n"] | None = None
    ) -> Int[Array, "2*n 2"]:
        """The actions that build a tree, whose padding is -1.

        It raises `ValueError` if the tree is out of reach, or under `jit` gives padding alone.

        >>> from semistruct.transitions import ArcStandard
        >>> ArcStandard().oracle([2, 0])[:, 0].tolist()
        [0, 0, 2, 3]
        """
        gold = jnp.asarray(checks.as_integers("heads", heads))
        names = jnp.zeros_like(gold) if labels is None else checks.as_integers("labels", labels)
        if gold.ndim != 1 or names.shape != gold.shape:
            raise ValueError("heads and labels must both have shape [n]; use vmap for a batch")
        actions, is_reachable = _oracle(self, gold, names)
        if checks.is_concrete(is_reachable) and not is_reachable:
            raise ValueError("heads must be a projective tree in which the root has one dependent")
        return actions

    def run(self, actions: Int[ArrayLike, "2*n 2"]) -> tuple[State, State]:
        """The last state, and the state before each action."""
        steps = jnp.asarray(checks.as_integers("actions", actions))
        start = State.initial(len(steps) // 2, jnp.sum(steps[:, 0] >= 0) // 2)
        return lax.scan(lambda state, action: (self.apply(state, action), state), start, steps)

    def decode(
        self, score: Callable[[State], Float[Array, "4 labels"]], size: int, length: Length = None
    ) -> State:
        """The last state after taking the legal action that scores best, each time."""

        def step(state: State, _: None) -> tuple[State, None]:
            legal, scores = self.legal(state), jnp.nan_to_num(score(state))
            action = jnp.divmod(
                jnp.argmax(jnp.where(legal[:, None], scores, -jnp.inf)), scores.shape[1]
            )
            return self.apply(state, jnp.where(legal.any(), jnp.int32(action), -1)), None

        start = State.initial(size, size if length is None else length)
        return lax.scan(step, start, length=2 * size)[0]

    def trace(
        self, words: Sequence[str], heads: Int[ArrayLike, " n"]
    ) -> list[tuple[str, str, str]]:
        """The oracle's steps for reading: the stack, the buffer and the move of each."""
        actions, names = self.oracle(heads), np.array(["ROOT", *words])
        states = jax.device_get(self.run(actions)[1])
        steps = zip(states.on_stack, states.front, actions[:, 0].tolist(), strict=True)
        return [(" ".join(names[s]), " ".join(names[f:]), NAMES[move]) for s, f, move in steps]


class ArcStandard(System):
    """`LEFT` and `RIGHT` join the top two nodes of the stack, and pop the dependent."""

    def legal(self, state: State) -> Bool[Array, " 4"]:
        """See `System.legal`."""
        has_buffer, second = state.buffer() > 0, state.stack(1)
        may_root = (second == 0) & ~has_buffer
        return jnp.stack([has_buffer, False, second > 0, (second > 0) | may_root])

    def apply(self, state: State, action: Int[Array, " 2"]) -> State:
        """See `System.apply`."""
        (move, label), top, second = action, state.stack(), state.stack(1)
        dependent = jnp.where(move == LEFT, second, jnp.where(move == RIGHT, top, -1))
        return state._changed(move == SHIFT, dependent, top + second - dependent, dependent, label)

    def _advice(self, state: State, gold: Int[Array, " n+1"]) -> Array:
        top, second = state.stack(), state.stack(1)
        is_complete = ~jnp.any((gold == top) & (state.heads < 0))
        may_attach = (second >= 0) & (gold[top] == second) & is_complete
        return jnp.where(
            (second > 0) & (gold[second] == top), LEFT, jnp.where(may_attach, RIGHT, SHIFT)
        )


class ArcEager(System):
    """`LEFT` and `RIGHT` join the top of the stack and the front of the buffer, at once."""

    def legal(self, state: State) -> Bool[Array, " 4"]:
        """See `System.legal`. The last word must leave no other without a head."""
        top, has_buffer, has_more = state.stack(), state.buffer() > 0, state.buffer(1) > 0
        head, is_settled = state.heads[top], jnp.sum(state.on_stack & (state.heads < 0)) == 1
        may_reduce = (head > 0) | ((head == 0) & ~has_buffer)
        may_left, may_right = (
            has_buffer & (top > 0) & (head < 0),
            has_more | (has_buffer & is_settled),
        )
        return jnp.stack([has_more, may_reduce, may_left, may_right])

    def apply(self, state: State, action: Int[Array, " 2"]) -> State:
        """See `System.apply`."""
        (move, label), top, front = action, state.stack(), state.front
        dependent = jnp.where(move == LEFT, top, jnp.where(move == RIGHT, front, -1))
        push, pop = (
            (move == SHIFT) | (move == RIGHT),
            jnp.where((move == LEFT) | (move == REDUCE), top, -1),
        )
        return state._changed(push, pop, top + front - dependent, dependent, label)

    def _advice(self, state: State, gold: Int[Array, " n+1"]) -> Array:
        top, front, nodes = state.stack(), state.buffer(), jnp.arange(len(gold))
        reaches_past = (gold[front] < top) | jnp.any(
            (gold == front) & (nodes < top) & state.on_stack
        )
        cases = [front < 0, gold[top] == front, gold[front] == top, reaches_past]
        return jnp.select(cases, [REDUCE, LEFT, RIGHT, REDUCE], SHIFT)


@jax.jit(static_argnums=0)
def _oracle(system: System, heads: Array, labels: Array) -> tuple[Array, Array]:
    size, length = len(heads), jnp.sum(heads >= 0)
    gold, names = values.pad((heads, labels), (-1, -1), 1, 0)

    def step(state: State, position: Array) -> tuple[State, Array]:
        move = jnp.where(position < 2 * length, system._advice(state, gold), -1).astype(jnp.int32)
        following = system.apply(state, jnp.stack([move, jnp.int32(-1)]))
        return following, jnp.stack(
            [move, names.max(where=following.heads != state.heads, initial=-1)]
        )

    _, actions = lax.scan(step, State.initial(size, length), jnp.arange(2 * size))
    is_reachable = DependencyCRF(jnp.zeros((size + 1,) * 2), lengths=length).score(heads) == 0
    return jnp.where(is_reachable, actions, -1), is_reachable
