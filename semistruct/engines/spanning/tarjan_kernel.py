"""Chu-Liu-Edmonds on a CPU: one group of nodes at a time, in n² (Tarjan, 1977).

Each word in turn picks its best incoming arc. While that closes a cycle, the cycle's groups merge
under the word's name and pick again. The picks are then read backwards (Camerini, Fratta and
Maffioli, 1979).
"""

import math
from typing import Any

from jaxtyping import Array, Float

from semistruct.engines.native import tables
from semistruct.engines.native.code import BOOL, INT32, INT64, Value
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.numbers import finite_or_zero
from semistruct.engines.native.tables import ExampleKernel, Register


def solve(
    single_root: bool, arcs: Float[Array, "batch nodes nodes"], cap: Float[Array, " #batch"] | None
) -> list[Array]:
    """The heads, and with a `cap` on duals, the gains, duals and root slacks of `edmonds.py`."""
    nodes, width = arcs.shape[1], tables.width_for(arcs.dtype)
    results: dict[Any, Any] = {"heads": tables.like([nodes])}
    if cap is not None:
        results |= dict.fromkeys(["gains", "duals"], tables.like([nodes, nodes], arcs.dtype))
        results["root slacks"] = tables.like([nodes], arcs.dtype)
    sizes: dict[Any, int] = {"pitch": tables.whole_vectors(nodes, width), "picks": 2 * nodes}
    arguments: dict[Any, Any] = {"arcs": arcs, "cap": cap}
    return [
        *tables.run(_Tarjan, (single_root,), width, arguments, results, sizes, nodes**2).values()
    ]


class _Tarjan(ExampleKernel):
    def __init__(self, frame: Frame, single_root: bool) -> None:
        super().__init__(frame)
        self._single_root, self._arcs = single_root, self.array("arcs", 2)
        self._nodes, self._dtype = self._arcs.shape[0], self._arcs.planes[0][1]
        # By group and by head, the best arc: its score less those it would displace, and its word.
        self._gains, self._words = (self.table([t], "pitch", "pitch") for t in (self._dtype, INT32))
        # Each node's group; each group's head; and the group at which following the picks ends.
        self._groups, self._heads, self._tops = (self.table([INT32], "pitch") for _ in range(3))
        # By pick. If its group has no incoming arc, the head is one past the last node.
        self._members, self._made = self.table([BOOL], "picks", "pitch"), self.register(0)
        self._head, self._word = (self.table([INT32], "picks") for _ in range(2))
        self._paid, self._root_gain = (self.table([self._dtype], "picks") for _ in range(2))
        self._is_cycle = self.table([BOOL], "picks")

    def compute(self) -> None:
        with self.vectors(self._nodes) as nodes:
            self._groups[nodes] = self._tops[nodes] = nodes.numbers
        with self.loop(1, self._nodes) as word:
            self._attach(word)
        self._expand()
        if "gains" in self.frame.arrays:
            self._pay_again()

    def _attach(self, word: Value) -> None:
        name = word.to(INT32)
        with self.vectors(self._nodes) as nodes:
            self._gains[word, nodes], self._words[word, nodes] = -math.inf, name
        with self.loop(0, self._nodes) as head:
            self._gains[word, head] = self._arcs[head, word]
        goes_on, is_cycle = self.register(True, BOOL), self.register(False, BOOL)
        with self.function.repeat(lambda: goes_on.now):
            self._heads[word] = head = self._pick(word, is_cycle.now)
            goes_on.now = is_cycle.now = self._tops[head].equals(name)
            with self.when(is_cycle.now):
                self._absorb(word, head)
        top = self._tops[self._heads[word]]
        with self.vectors(self._nodes) as nodes:
            self._tops[nodes] = self._tops[nodes].equals(name).where(top, self._tops[nodes])

    def _pick(self, name: Value, is_cycle: Value) -> Value:
        """The head of a group's best arc. A single root is picked only for want of another."""
        pick, best = self._made.now, self.register(-math.inf, self._dtype, is_vector=True)
        heads, self._made.now = self.register(0, INT32, is_vector=True), pick + 1
        with self.vectors(self._nodes) as nodes:
            self._members[pick, nodes] = members = self._groups[nodes].equals(name.to(INT32))
            gains = self._gains[name, nodes]
            wins = (gains > best.now) & ~members & (nodes.numbers >= int(self._single_root))
            best.now, heads.now = wins.where(gains, best.now), wins.where(nodes.numbers, heads.now)
        top, size = best.now.folded(Value.max), self._nodes.to(INT32)
        head = best.now.equals(top).where(heads.now, size - 1).reduced("smin")
        has_arc, from_root = top.lane(0) > -math.inf, self._gains[name, 0]
        self._head[pick] = (has_arc | (from_root > -math.inf)).where(head, size)
        self._word[pick], self._is_cycle[pick] = self._words[name, head], is_cycle
        self._paid[pick], self._root_gain[pick] = has_arc.where(top.lane(0), 0.0), from_root
        with self.vectors(self._nodes) as nodes:
            self._gains[name, nodes] -= self._paid[pick]
        return head

    def _absorb(self, name: Value, head: Value) -> None:
        other = Register(self._groups[head])
        with self.function.repeat(lambda: other.now.differs(name.to(INT32))):
            with self.vectors(self._nodes) as nodes:
                wins = self._gains[other.now, nodes] > self._gains[name, nodes]
                for offers in self._gains, self._words:
                    offers[name, nodes] = wins.where(offers[other.now, nodes], offers[name, nodes])
                groups = self._groups[nodes]
                self._groups[nodes] = groups.equals(other.now).where(name.to(INT32), groups)
            other.now = self._groups[self._heads[other.now]]

    def _expand(self) -> None:
        """A pick stands unless a later one has entered its group. With no tree, some head is -1."""
        heads, roots = self._heads, self.register(0)
        with self.vectors(self._nodes) as nodes:
            heads[nodes] = -1
        with self.loop(self._made.now - 1, -1, -1) as pick:
            is_entered = self.register(False, BOOL)
            with self.vectors(self._nodes) as nodes:
                is_entered.now |= (self._members[pick, nodes] & (heads[nodes] >= 0)).reduced("or")
            with self.when(~is_entered.now):
                heads[self._word[pick]] = self._head[pick]
                roots.now += self._head[pick].equals(0).to(INT64)
        has_rival_roots = (roots.now > 1) & self._single_root
        with self.vectors(self._nodes) as nodes:
            is_missing = heads[nodes].equals(self._nodes.to(INT32)) | has_rival_roots
            self.array("heads", 1)[nodes] = is_missing.where(-1, heads[nodes])

    def _pay_again(self) -> None:
        """The dual variables, from each pick that an arc enters."""
        cap = self.array("cap", 0)[()]
        with self.vectors(self._nodes) as words:
            with self.loop(0, self._nodes) as head:
                gains = Register(self._arcs[head, words])
                duals = self.register(0, self._dtype, is_vector=True)
                with self.loop(0, self._made.now) as pick, self.when(~self._members[pick, head]):
                    enters, paid = self._members[pick, words], self._paid[pick]
                    gains.now -= enters.where(paid, 0.0)
                    duals.now += enters.where(self._is_cycle[pick].where(paid.max(-cap), 0.0), 0.0)
                self.array("gains", 2)[head, words] = gains.now
                self.array("duals", 2)[head, words] = duals.now
            gains, slacks = (
                Register(self._arcs[0, words]),
                self.register(0, self._dtype, is_vector=True),
            )
            with self.loop(0, self._made.now) as pick:
                members, best = self._members[pick, words], self._root_gain[pick]
                slacks.now += members.where(gains.now - finite_or_zero(best), 0.0)
                gains.now = members.where(best - self._paid[pick], gains.now)
            self.array("root slacks", 1)[words] = slacks.now
