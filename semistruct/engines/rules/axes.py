"""Items' slots, in groups that must run over the same axis, and the sizes of that axis."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from semistruct.engines.rules.expressions import Nested, Statement, Sum, factors_of, nested_products
from semistruct.engines.rules.syntax import Factor, Index, is_goal, mistake, quoted

# An item's name, and the number of one of its indices.
Slot: TypeAlias = tuple[str, int]


class Use(NamedTuple):
    """A variable as an index. Those with the same `scope` are the same variable."""

    name: str
    scope: Hashable
    statement: Statement
    # None in a weight.
    slot: Slot | None


class _Uses(NamedTuple):
    """Those in some operands: by variable, the slots of items and the sizes of weights."""

    slots: defaultdict[str, dict[Slot, None]]
    sizes: dict[tuple[str, Index], Use]

    @classmethod
    def none(cls) -> "_Uses":
        return cls(defaultdict(dict), {})

    def add(self, other: "_Uses") -> None:
        self.sizes.update(other.sizes)
        for variable, slots in other.slots.items():
            self.slots[variable] |= slots


class Axes:
    """A variable joins the slots that have it in the same product, and gives them its sizes."""

    def __init__(
        self, statements: Sequence[Statement], weights: Mapping[str, tuple[Index, ...]]
    ) -> None:
        self.uses, self._weights = list[Use](), weights
        self._parents: dict[Hashable, Hashable] = {}
        self._constants: dict[Slot, int] = {}
        # Each is for a slot or a scope.
        self._declared: list[tuple[Hashable, Index, Use]] = []
        for number, statement in enumerate(statements):
            sums = defaultdict[Sum | None, _Uses](_Uses.none)
            for nested in reversed(nested_products(statement)):
                head = () if nested.within else (statement.head,)
                operands = [
                    sums[o] if isinstance(o, Sum) else self._of(o, number, statement, nested)
                    for o in (*head, *nested.product)
                ]
                self._multiply(operands)
                for operand in operands if nested.within else ():
                    sums[nested.within].add(operand)
        self._sizes = defaultdict[Hashable, dict[Index, None]](dict)
        for key, size, _ in self._declared:
            self._sizes[self._group(key)][size] = None

    def _of(self, factor: Factor, number: int, statement: Statement, nested: Nested) -> _Uses:
        found, is_item = _Uses.none(), factor.name not in self._weights
        for place, (variable, offset) in enumerate(factor.indices):
            slot = factor.name, place
            if not variable:
                self._constants[slot] = max(self._constants.get(slot, 0), offset)
                continue
            use = Use(
                variable, (nested.scopes[variable], number), statement, slot if is_item else None
            )
            self.uses.append(use)
            if is_item:
                self._parents.setdefault(slot, slot)
                self._join([slot, *found.slots[variable]])
                found.slots[variable][slot] = None
            else:
                found.sizes[variable, size := self._weights[factor.name][place]] = use
                self._declared.append((use.scope, size, use))
        return found

    def _multiply(self, operands: list[_Uses]) -> None:
        """What one operand has meets what the others have, but not its own other products."""
        whole, counts = _Uses.none(), Counter(v for operand in operands for v in operand.slots)
        for operand in operands:
            whole.add(operand)
        for variable in (variable for variable, count in counts.items() if count > 1):
            self._join(slots := list(whole.slots[variable]))
            whole.slots[variable] = {slots[0]: None}
        for operand in operands:
            for (variable, size), use in operand.sizes.items():
                if counts[variable] > (variable in operand.slots):
                    self._declared += [(slot, size, use) for slot in whole.slots[variable]]

    def _join(self, slots: list[Slot]) -> None:
        for slot in slots[1:]:
            self._parents[self._group(slot)] = self._group(slots[0])

    def _group(self, key: Hashable) -> Hashable:
        parents = self._parents
        while (parent := parents.get(key, key)) != key:
            # Halving the path keeps later searches short.
            parents[key] = parents.get(parent, parent)
            key = parents[key]
        return key

    def declare(self, use: Use, size: Index) -> None:
        """Say that an index runs over an axis of this size."""
        for key in filter(None, (use.scope, use.slot)):
            self._declared.append((key, size, use))
            self._sizes[self._group(key)][size] = None

    def sizes(self, key: Hashable) -> tuple[Index, ...]:
        """Those of a slot or a scope."""
        return tuple(self._sizes[self._group(key)])

    def largest_constant(self, slot: Slot) -> int | None:
        """That of a slot which holds only constants."""
        return None if slot in self._parents else self._constants[slot]

    def check(self, lengths: Sequence[str]) -> None:
        """An index runs over one length, or over labels. Within a product, labels have one size."""
        known, firsts = set(lengths), dict[Hashable, tuple[Use, Index]]()
        names = defaultdict[Hashable, set[str]](set)
        for key, size, use in self._declared:
            other, earlier = firsts.setdefault(self._group(key), (use, size))
            if size.variable != earlier.variable and known & {size.variable, earlier.variable}:
                raise _clash(use, size, other, earlier)
            if size.variable and size.variable not in (own := names[use.scope]):
                own.add(size.variable)
                if len(own) == 2 and (sizes := self._in_one_product(use)):
                    raise _clash(use, sizes[1], use, sizes[0])

    def _in_one_product(self, use: Use) -> tuple[Index, Index] | None:
        """Two sizes that a variable has in the same product, and not just in one sum."""
        for nested in nested_products(use.statement):
            earlier: dict[str, Index] = {}
            for operand in (o for o in nested.product if use.name in o.variables):
                sizes = {
                    size.variable: size
                    for name, indices in factors_of((operand,))
                    for size, index in zip(self._weights.get(name, ()), indices, strict=False)
                    if size.variable and index.variable == use.name
                }
                for pair in ((a, b) for a in earlier.values() for b in sizes.values()):
                    if pair[0].variable != pair[1].variable:
                        return pair
                earlier = sizes | earlier
        return None


def _clash(use: Use, size: Index, other: Use, earlier: Index) -> ValueError:
    # Lengths are declared last, by the goal, which is seldom the line at fault.
    at, there = (other, use) if is_goal(use.statement.line) else (use, other)
    line, other_line = at.statement.line, there.statement.line
    source = "" if other_line == line else f" (see `{quoted(other_line)}`)"
    return mistake(
        line,
        f"{at.name} runs over an axis of size {earlier} and one of size {size}{source}. Check the "
        "order of the indices and of the declared axes",
    )
