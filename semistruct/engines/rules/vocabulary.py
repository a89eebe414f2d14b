"""The axes of all that rules name, where each item has its own and an index may be any sum."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from semistruct.engines.rules import limits
from semistruct.engines.rules.axes import Axes
from semistruct.engines.rules.expressions import Statement, count_of, multiplied_out
from semistruct.engines.rules.signature import GOAL, Extent, Signature, check_names
from semistruct.engines.rules.syntax import (
    AT_LEAST_ZERO,
    Compound,
    Factor,
    Index,
    Table,
    TooLargeError,
    index_of,
    mistake,
)


@dataclass(frozen=True)
class Vocabulary(Signature):
    """Items' indices are as they were written. An empty extent is left to the comparisons."""

    tables: Mapping[str, Table]
    # The names in rules that stand for a length or a size, and are not summed over.
    constants: frozenset[str]

    def extents(self, factors: Iterable[Factor]) -> dict[str, Extent]:
        """As for any signature, but it is empty for a variable that no axis has by itself."""
        found = [own for factor in factors for own in factor.with_entries()]
        tables = {name: table.axes for name, table in self.tables.items()}
        plain = Signature(self.form, self.positions, self.items, {**self.weights, **tables})
        sized = plain.extents(own for own in found if not own.is_comparison)
        names = (name for own in found for index in own.indices for name in index.names)
        return {name: sized.get(name, ()) for name in names if name not in self.constants}

    @property
    def sizes(self) -> set[str]:
        """Those that the arrays or the lengths give."""
        return _sizes(self.weights, self.tables) | set(self.lengths)


def _sizes(weights: Mapping[str, tuple[Index, ...]], tables: Mapping[str, Table]) -> set[str]:
    shapes = *weights.values(), *(table.axes for table in tables.values())
    return {axis.variable for axes in shapes for axis in axes} - {""}


def named_sizes(
    statements: Sequence[Statement],
    weights: Mapping[str, tuple[Index, ...]],
    tables: Mapping[str, Table],
) -> set[str]:
    """The sizes that rules name. One that indexes an axis of its own size is a variable."""
    shapes = {**weights, **{name: table.axes for name, table in tables.items()}}
    factors = (own for s in statements for f in (s.head, *s.body) for own in f.with_entries())
    pairs = (p for own in factors for p in zip(own.indices, shapes.get(own.name, ()), strict=False))
    return (_sizes(weights, tables) & _names(statements).keys()) - {
        i[0] for i, axis in pairs if i == axis
    }


def infer(
    statements: Sequence[Statement],
    weights: Mapping[str, tuple[Index, ...]],
    tables: Mapping[str, Table],
    lengths: tuple[str, ...] | None,
    constants: Iterable[str] = (),
) -> tuple[Vocabulary, list[Statement]]:
    """The vocabulary, and the rules and then the goal's as plain products."""
    plain = [_with_scalar_tables(new, tables) for new in _multiplied_out(statements)]
    rules, goal = ([s for s in plain if (s.head.name == GOAL) == side] for side in (False, True))
    ranks = _check_names(rules, goal, weights, tables)
    is_named = lengths is not None
    lengths = _find_lengths(rules, goal, weights, tables) if lengths is None else lengths
    constants, sizes = frozenset([*lengths, *constants]), _sizes(weights, tables) | set(lengths)
    axes = _axes(plain, weights, tables, sizes, constants)
    bounded = [_with_early_positions(own, axes, weights, ranks, lengths) for own in plain]
    axes = _axes(bounded, weights, tables, sizes, constants)
    axes.check(lengths)

    def extent(item: str, slot: int) -> Extent:
        own = axes.sizes((item, slot))
        if own and own[0].variable in lengths:
            return (Index(own[0].variable, 1),)
        largest = axes.largest_constant((item, slot))
        return own or (() if largest is None else (Index("", 1 + largest),))

    items = {item: tuple(extent(item, s) for s in range(rank)) for item, rank in ranks.items()}
    vocabulary = Vocabulary("nests", lengths, items | {GOAL: ()}, weights, tables, constants)
    if not is_named:
        _check_lengths(vocabulary, rules)
    return vocabulary, _with_spans_forward(vocabulary, rules, goal) + goal


def _multiplied_out(statements: Sequence[Statement]) -> Iterator[Statement]:
    products = factors = 0
    for statement in statements:
        products += (own := count_of(statement.product))
        factors = max(factors, len(statement.body) if own == 1 else 0)
        if products > limits.MOST_CLAUSES or factors > limits.MOST_IN_A_CLAUSE:
            raise mistake(
                statement.line,
                f"multiplied out, these rules are past the limit of {limits.MOST_CLAUSES:,} "
                f"products, or {limits.MOST_IN_A_CLAUSE} factors in one. Give a sum an item of its "
                "own, and let a label stand for rules that are alike",
                TooLargeError,
            )
        yield from multiplied_out(statement)


def _with_scalar_tables(statement: Statement, tables: Mapping[str, Table]) -> Statement:
    """A table with no axes is written like a variable."""

    def of_atom(atom: str | Factor) -> str | Factor:
        if isinstance(atom, Factor):
            return of_factor(atom)
        return Factor(atom, ()) if atom in tables and not tables[atom].axes else atom

    def of_factor(factor: Factor) -> Factor:
        own = (index_of([(of_atom(a), n) for a, n in i.terms], i.offset) for i in factor.indices)
        return Factor(factor.name, tuple(own))

    return Statement(of_factor(statement.head), (*map(of_factor, statement.body),), statement.line)


def _check_names(
    rules: list[Statement],
    goal: list[Statement],
    weights: Mapping[str, tuple[Index, ...]],
    tables: Mapping[str, Table],
) -> dict[str, int]:
    """How many indices each item has."""
    unread = dict(tables)
    for statement in (*rules, *goal):
        for factor in (statement.head, *statement.body):
            if factor.name in tables:
                advice = f"{factor.name} is a table, so it stands in an index or a comparison"
                raise mistake(statement.line, f"{advice}, as in w[{factor}] or ({factor} == j)")
            for name, indices in [*factor.with_entries()][1:]:
                if name not in tables:
                    raise mistake(
                        statement.line,
                        f"{name} is read inside an index, so it must be a table of integers. "
                        f'Declare its axes and the size that it indexes, such as {name}="n -> K"',
                    )
                if len(indices) != len(tables[name].axes):
                    advice = f"{name} has {len(indices)} indices here, but is declared as "
                    raise mistake(statement.line, f'{advice}{name}="{tables[name]}"')
                unread.pop(name, None)
    for name, table in unread.items():
        raise mistake(f'{name}="{table}"', f"no rule reads {name}. Use it, or leave it out")
    rules, goal = (
        [s._replace(product=tuple(f for f in s.body if not f.is_comparison)) for s in own]
        for own in (rules, goal)
    )
    return check_names(rules, goal, weights)


def _names(statements: Iterable[Statement]) -> dict[str, None]:
    factors = (own for s in statements for f in (s.head, *s.body) for own in f.with_entries())
    return dict.fromkeys(name for own in factors for index in own.indices for name in index.names)


def _find_lengths(
    rules: list[Statement],
    goal: list[Statement],
    weights: Mapping[str, tuple[Index, ...]],
    tables: Mapping[str, Table],
) -> tuple[str, ...]:
    """The goal's names that are sizes: declared ones, and any that stand for nothing else."""
    declared = _sizes(weights, tables) | {table.size.variable for table in tables.values()}
    axes = _axes([*rules, *goal], weights, tables, _sizes(weights, tables), frozenset())
    named = [use for use in axes.uses if use.statement.head.name == GOAL]
    sized = {use.name for use in named if not use.slot or axes.sizes(use.slot)}
    unsized = {use.name for use in named} - sized - _names(rules).keys()
    if lengths := tuple(name for name in _names(goal) if name in declared | unsized):
        return lengths
    raise mistake(
        goal[0].line,
        "the goal names no length. Put a size from the weights' axes where the recurrence ends, "
        'as in "F[n]", "D[n, m]" or "S[0, n]". Or name them all, as in lengths=("n", "m"), or '
        "lengths=() if there are none",
    )


def _axes(
    statements: Sequence[Statement],
    weights: Mapping[str, tuple[Index, ...]],
    tables: Mapping[str, Table],
    sizes: set[str],
    constants: frozenset[str],
) -> Axes:
    """An entry is a variable whose axis has its table's size. Any other sum shares no axis."""
    numbers, hints = count(), dict[str, Index]()
    shapes = {**weights, **{name: table.axes for name, table in tables.items()}}
    sized = {n: table.size for n, table in tables.items() if table.size.variable in {*sizes, ""}}
    shapes |= {f"{name} ->": (size,) for name, size in sized.items()}

    def of_index(index: Index) -> Index:
        atoms = [atom for atom, _ in index.terms]
        is_entry = [scale for _, scale in index.terms] == [1] and isinstance(atoms[0], Factor)
        if is_entry or not (isinstance(index.variable, Compound) or index.variable in constants):
            return index
        alone = Index(f"{index.variable}{' ' * (1 + next(numbers))}")
        if index.variable in constants:
            hints[alone.variable] = Index(index.variable, 1)
        for atom in atoms:
            if isinstance(atom, Factor) and atom.name in sized:
                hints[alone.variable] = sized[atom.name]
        return alone

    def of_factor(factor: Factor) -> Factor:
        return Factor(factor.name, tuple(map(of_index, factor.indices)))

    def of_statement(statement: Statement) -> Statement:
        factors = [own for f in (statement.head, *statement.body) for own in f.with_entries()]
        ranges = [Factor(f"{f.name} ->", (Index(str(f)),)) for f in factors if f.name in sized]
        head, *body = (of_factor(own) for own in factors if not own.is_comparison)
        return Statement(head, (*body, *ranges), statement.line)

    axes = Axes([*map(of_statement, statements)], shapes)
    for use in axes.uses:
        is_length = use.name.strip() in constants
        if use.slot and use.name in hints and (is_length or not axes.sizes(use.slot)):
            axes.declare(use, hints[use.name])
    return axes


def _with_early_positions(
    statement: Statement,
    axes: Axes,
    weights: Mapping[str, tuple[Index, ...]],
    items: Container[str],
    lengths: Container[str],
) -> Statement:
    """A base case may cover the first few positions, as `F[j] += first[j-1]` does with `first="D"`.

    That axis only bounds the position, so here its index is left out.
    """
    if any(own.name in items for own in statement.body):
        return statement
    positions = {
        index.variable
        for slot, index in enumerate(statement.head.indices)
        if any(size.variable in lengths for size in axes.sizes((statement.head.name, slot)))
    }

    def of_weight(name: str, indices: tuple[Index, ...]) -> Factor:
        pairs = zip(indices, weights[name], strict=True)
        own = (
            Index("") if i[0] in positions and axis[0] not in lengths else i for i, axis in pairs
        )
        return Factor(name, tuple(own))

    body = (of_weight(*own) if own.name in weights else own for own in statement.body)
    return statement._replace(product=tuple(body))


def _check_lengths(vocabulary: Vocabulary, rules: list[Statement]) -> None:
    """`F[n] += F[n-1]` has a meaning, but hardly the one that was wanted."""
    for rule in rules:
        for factor in (own for own in rule.body if own.name == rule.head.name):
            for own, index in zip(rule.head.indices, factor.indices, strict=True):
                if own.variable == index.variable in vocabulary.lengths and own != index:
                    raise mistake(
                        rule.line,
                        f"{own.variable} is a length, and not an index that takes every value. Use "
                        "another letter for that",
                    )


def unnamed_lengths(vocabulary: Vocabulary, statements: Sequence[Statement]) -> Iterator[str]:
    """A message for each label that is only ever read as a position would be, as in `w[j-1]`."""
    reads = defaultdict[str, set[bool]](set)
    for name, indices in (own for s in statements for f in s.body for own in f.with_entries()):
        table = vocabulary.tables.get(name)
        axes = table.axes if table else vocabulary.weights.get(name, ())
        for axis, index in zip(axes, indices, strict=False):
            is_plain = not isinstance(index.variable, Compound)
            reads[axis.variable].add(is_plain and index.offset < min(axis.offset, 0))
    for size in sorted(reads.keys() - {"", *vocabulary.lengths}):
        if reads[size] == {True}:
            advice = (
                f"{size} is not a length, so an index over it stops at {size}-1, and no rule reads "
                f"the last entry of such an axis. If it should run to {size}, pass "
                f"lengths={(*vocabulary.lengths, size)}"
            )
            yield str(mistake(statements[-1].line, advice))


def _with_spans_forward(
    vocabulary: Vocabulary, rules: list[Statement], goal: list[Statement]
) -> list[Statement]:
    """Where every item is a span, as under the goal `S[0, n]`, none ends before it starts."""

    def ends(factor: Factor) -> list[Index]:
        pairs = zip(factor.indices, vocabulary.items.get(factor.name, ()), strict=False)
        return [index for index, extent in pairs if vocabulary.length_of(extent)]

    def is_mirrored(rule: Statement) -> bool:
        first, last = (index.variable for index in ends(rule.head))
        return first != last and [last, first] in ([i.variable for i in ends(f)] for f in rule.body)

    tops = [ends(f) for own in goal for f in own.body if f.name in vocabulary.items]
    if len(vocabulary.lengths) != 1 or any(len(ends(rule.head)) != 2 for rule in rules):
        return rules
    is_whole = any(not a.variable for a, _ in tops) and any(
        b[0] in vocabulary.lengths for _, b in tops
    )
    if not is_whole or any(map(is_mirrored, rules)):
        return rules

    def forward(rule: Statement) -> Statement:
        first, last = ends(rule.head)
        terms = [*last.terms, *((atom, -scale) for atom, scale in first.terms)]
        width = index_of(terms, last.offset - first.offset)
        if not width.variable and width.offset < 0:
            raise mistake(
                rule.line,
                f"{rule.head} ends before it starts. Let positions be the gaps between items, so "
                "that an empty span is [i, i] and one item is [i, i+1]",
            )
        return rule._replace(product=(*rule.product, Factor(AT_LEAST_ZERO, (width,))))

    return [*map(forward, rules)]
