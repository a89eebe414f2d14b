"""Checking the names in rules, and finding which indices are positions and which are labels."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from semistruct.engines.rules.axes import Axes
from semistruct.engines.rules.expressions import Statement, rewritten
from semistruct.engines.rules.syntax import Factor, Index, mistake, quoted

Form: TypeAlias = Literal["sequence", "grid", "spans", "nests"]
# How many values an index takes: the largest of these.
Extent: TypeAlias = tuple[Index, ...]

# The item that the goal's expression builds. No name in a rule can be the same.
GOAL = "the goal"


@dataclass(frozen=True)
class Signature:
    """The axes of everything that the rules name. An item's positions come first."""

    form: Form
    # The length that each position of an item runs to.
    positions: tuple[str, ...]
    items: Mapping[str, tuple[Extent, ...]]
    weights: Mapping[str, tuple[Index, ...]]

    @property
    def lengths(self) -> tuple[str, ...]:
        """The sizes that the goal names."""
        return tuple(dict.fromkeys(self.positions))

    def length_of(self, extent: Extent) -> str | None:
        """The length that an index runs to, or None for a label."""
        return extent[0].variable if extent and extent[0].variable in self.positions else None

    def extents(self, factors: Iterable[Factor]) -> dict[str, Extent]:
        """How many values each variable takes: as many as an item has there, or else a weight."""
        of_items, of_weights = {}, defaultdict[str, list[Index]](list)
        for factor in factors:
            for slot, (variable, _) in enumerate(factor.indices):
                if variable and factor.name in self.items:
                    of_items[variable] = self.items[factor.name][slot]
                elif variable:
                    of_weights[variable].append(self.weights[factor.name][slot])
        return {v: _extent(axes, self.positions) for v, axes in of_weights.items()} | of_items


def infer(
    rules: list[Statement], goal: list[Statement], weights: Mapping[str, tuple[Index, ...]]
) -> tuple[Signature, list[Statement]]:
    """The signature, and the rules and the goal's with each item's positions moved first."""
    first_lines = {rule.head.name: rule.line for rule in reversed(rules)}
    ranks = check_names(rules, goal, weights)
    axes = Axes([*rules, *goal], weights)
    lengths = _find_lengths(rules, goal, weights, axes)
    axes.check(lengths)

    def is_position(item: str, slot: int) -> bool:
        return any(size.variable in lengths for size in axes.sizes((item, slot)))

    found = {item: [s for s in range(rank) if is_position(item, s)] for item, rank in ranks.items()}
    most = max(found, key=lambda item: len(found[item]))
    count = max(len(found[most]), len(lengths))
    if count > 2:
        raise mistake(
            goal[0].line if len(lengths) > 2 else first_lines[most],
            f"this needs {count} positions, but an item has one (a sequence) or two (a grid, or "
            "spans). Declare an axis with a size that the goal does not name to make it a label",
        )
    positions = lengths if len(lengths) == count else lengths * 2
    orders, items = {}, {}
    for item, rank in ranks.items():
        slots = _position_slots(item, rank, found[item], positions, axes, first_lines[item])
        labels = [slot for slot in range(rank) if slot not in slots]
        orders[item] = slots + labels
        items[item] = tuple((Index(length, 1),) for length in positions) + tuple(
            _label_extent(item, slot, axes, first_lines[item]) for slot in labels
        )

    def reordered(factor: Factor) -> Factor:
        order = orders.get(factor.name, range(len(factor.indices)))
        return Factor(factor.name, tuple(factor.indices[slot] for slot in order))

    rules, goal = (
        [
            new._replace(head=reordered(rule.head))
            for rule in group
            for new in rewritten(rule, lambda factor: [(reordered(factor),)])
        ]
        for group in (rules, goal)
    )
    form: Form = "sequence" if count == 1 else "grid"
    firsts = {f.indices[0].variable for rule in goal for f in rule.body if f.name in items}
    if count == 2 and len(lengths) == 1 and firsts != set(lengths):
        form = "spans"
    corner = (Index(""), Index(lengths[0])) if form == "spans" else tuple(map(Index, positions))
    items[GOAL] = tuple((Index(length, 1),) for length in positions)
    goal = [rule._replace(head=Factor(GOAL, corner)) for rule in goal]
    return Signature(form, positions, items, weights), rules + goal


def check_names(
    rules: list[Statement], goal: list[Statement], weights: Mapping[str, tuple[Index, ...]]
) -> dict[str, int]:
    """How many indices each item has."""
    first_lines = {rule.head.name: rule.line for rule in reversed(rules)}
    ranks: dict[str, int] = {}
    for head, _, line in rules:
        ranks.setdefault(head.name, len(head.indices))
        if head.name in weights:
            raise mistake(line, f"{head.name} is declared as a weight, so no rule may build it")
    for head, body, line in ((rule.head, rule.body, rule.line) for rule in [*rules, *goal]):
        for name, indices in body if head.name == GOAL else (head, *body):
            if name in weights and len(indices) != len(weights[name]):
                declared = f'{name}="{" ".join(map(str, weights[name]))}"'
                advice = f"{name} has {len(indices)} indices here, but is declared as {declared}"
                raise mistake(line, f"{advice}. Give it one index for each axis")
            if name in ranks and len(indices) != ranks[name]:
                other = f"{ranks[name]} in `{quoted(first_lines[name])}`"
                raise mistake(line, f"{name} has {len(indices)} indices here, but {other}")
            if name not in weights and name not in ranks:
                example = " ".join("n" * len(indices))
                raise mistake(
                    line,
                    f"no rule builds {name}, and it is not declared as a weight. Check its "
                    f'spelling, or give its axes by keyword, such as {name}="{example}"',
                )
    used = {factor.name for rule in [*rules, *goal] for factor in rule.body}
    if unused := [name for name in weights if name not in used]:
        declared = f'{unused[0]}="{" ".join(map(str, weights[unused[0]]))}"'
        raise mistake(declared, f"no rule reads {unused[0]}. Use it in a rule, or leave it out")
    return ranks


def _label_extent(item: str, slot: int, axes: Axes, line: str) -> Extent:
    if sizes := axes.sizes((item, slot)):
        return sizes
    if (largest := axes.largest_constant((item, slot))) is None:
        raise mistake(
            line,
            f"nothing says how many values index {slot + 1} of {item} takes. Use that index "
            "in a weight, or name its size in the goal",
        )
    return (Index("", 1 + largest),)


def _extent(axes: list[Index], lengths: tuple[str, ...]) -> Extent:
    if axes[0].variable in lengths:
        return (Index(axes[0].variable, 1),)
    return tuple(dict.fromkeys(axes))


def _find_lengths(
    rules: list[Statement],
    goal: list[Statement],
    weights: Mapping[str, tuple[Index, ...]],
    axes: Axes,
) -> tuple[str, ...]:
    """The goal's names that are sizes: declared ones, and any that stand for nothing else."""
    declared = {axis.variable for shape in weights.values() for axis in shape}
    used = {v: rule for rule in rules for f in (rule.head, *rule.body) for v in f.variables}
    named = [use for use in axes.uses if use.statement.head.name == GOAL]
    sized = {use.scope for use in named if not use.slot or axes.sizes(use.slot)}
    found = declared | {use.name for use in named if not (use.name in used or use.scope in sized)}
    written = (v for rule in goal for factor in rule.body for v in factor.variables)
    lengths = tuple(dict.fromkeys(v for v in written if v in found))
    if not lengths:
        raise mistake(
            goal[0].line,
            "the goal names no length. Put a size from the weights' axes where the recurrence "
            'ends, as in "F[n]", "D[n, m]" or "S[0, n]"',
        )
    for length in lengths:
        if length in used:
            raise mistake(
                used[length].line,
                f"{length} is a length, which only the goal may name. Use another letter for an "
                'index. The goal may itself be a product, such as "F[n, b] * end[b]"',
            )
    for use in named:
        if use.name in found:
            axes.declare(use, Index(use.name, 1))
    return lengths


def _position_slots(
    item: str, rank: int, found: list[int], positions: tuple[str, ...], axes: Axes, line: str
) -> list[int]:
    """Which of an item's indices is each position. One with no size of its own may fill a gap."""
    spare = [slot for slot in range(rank) if not axes.sizes((item, slot))]
    slots = sorted(found + spare[: len(positions) - len(found)])
    for order in slots, slots[::-1]:
        sizes = [{size.variable for size in axes.sizes((item, slot))} for slot in order]
        if len(order) == len(positions) and all(map(set.issubset, sizes, ({p} for p in positions))):
            return order
    wanted = " and ".join(f"one over {length}" for length in positions)
    raise mistake(line, f"every item needs the same positions, {wanted}. Give {item} those too")
