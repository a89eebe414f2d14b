"""From the text of rules to a program that an engine can run."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

from semistruct.engines.rules import analysis, fitting, limits, ordering, vocabulary
from semistruct.engines.rules.binarise import binarise
from semistruct.engines.rules.bounds import Region, Zone
from semistruct.engines.rules.clauses import Clauses, clause_of
from semistruct.engines.rules.expressions import (
    Product,
    Statement,
    count_of,
    multiplied_out,
    rewritten,
)
from semistruct.engines.rules.parsing import read_axes, read_goal, read_rules, read_table
from semistruct.engines.rules.signature import GOAL, Extent, Signature, infer
from semistruct.engines.rules.sums import with_sums_as_items
from semistruct.engines.rules.syntax import Compound, Factor, Index, Rule, TooLargeError, mistake
from semistruct.engines.rules.terms import (
    FIRST,
    SECOND,
    Term,
    head_of,
    places,
    slot,
    to_term,
    zone_of,
)
from semistruct.engines.rules.variants import by_constant_labels
from semistruct.engines.rules.vocabulary import Vocabulary
from semistruct.engines.rules.wavefront import Wavefront, wavefronts

# A rule that applies only in so many first steps is a base case, and stays out of the main loop.
_MOST_PEELED_STEPS = 4
# The goal at sizes where it has no derivation.
_NOTHING = "no derivation"


@dataclass(frozen=True, eq=False)
class Program:
    """Terms in the order they apply. Once `at` has given it sizes, an engine can run it."""

    signature: Signature
    terms: tuple[Term, ...]
    order: tuple[tuple[str, ...], ...]
    # The item whose value over the whole input is the result.
    goal: str
    wavefronts: tuple[Wavefront, ...]
    # Weights that are summed over some labels before the rules run: the source and those axes.
    summed: Mapping[str, tuple[str, tuple[int, ...]]]
    # For each weight, regions that hold every entry which a derivation can use.
    readable: Mapping[str, tuple[Region, ...]]
    sizes: Mapping[str, int]

    def at(self, sizes: Mapping[str, int]) -> "Program":
        """The program for arrays of these sizes, less any long steps that cannot fit them."""
        return _sized(self, tuple(sizes.items()))

    @property
    def items(self) -> list[str]:
        """The items, in the order of their computation."""
        return [item for group in self.order for item in group]

    @property
    def positions(self) -> tuple[str, ...]:
        """The variables for the head's positions."""
        return (FIRST, SECOND)[: len(self.signature.positions)]

    def size(self, extent: Extent) -> int:
        """How many values an index takes."""
        return max(0, *(self.sizes[name] + offset if name else offset for name, offset in extent))

    def shape(self, item: str) -> tuple[int, ...]:
        """That of an item's chart: its positions, then its labels."""
        return tuple(map(self.size, self.signature.items[item]))

    def weight_shape(self, name: str) -> tuple[int, ...]:
        """That of a weight."""
        return tuple(self.size((axis,)) for axis in self.signature.weights[name])

    def head(self, item: str) -> Factor:
        """An item as the head of its terms."""
        return head_of(self.signature, item)

    def labels(self, item: str) -> tuple[str, ...]:
        """The variables for an item's labels."""
        return self.head(item).variables[len(self.positions) :]

    def extents(self, term: Term) -> dict[str, Extent]:
        """How many values each of a term's variables takes."""
        return self.signature.extents([*term.weights, *term.antecedents, self.head(term.head)])

    def ranges(self, term: Term) -> dict[str, int]:
        """The same, as numbers."""
        return {variable: self.size(extent) for variable, extent in self.extents(term).items()}

    def length_name(self, position: str) -> str:
        """The length that one of the head's positions runs to."""
        return self.signature.positions[position == SECOND]

    def _front_shape(self, front: Wavefront) -> tuple[int, int]:
        lanes = self.sizes[self.length_name(front.lane)] + 1 if front.lane else 1
        others = self.sizes[self.length_name(front.other)] + 1
        return others + max(front.slope, 0) * (lanes - 1), lanes

    @cached_property
    def front(self) -> Wavefront:
        """The wavefront with the fewest cells, and then the fewest steps."""
        shapes = {front: self._front_shape(front) for front in self.wavefronts}
        return min(shapes, key=lambda f: (shapes[f][0] * shapes[f][1], shapes[f][0]))

    @property
    def steps(self) -> int:
        """How many steps the wavefront takes."""
        return self._front_shape(self.front)[0]

    @property
    def lanes(self) -> int:
        """How many cells a step has."""
        return self._front_shape(self.front)[1]

    @cached_property
    def peeled_steps(self) -> int:
        """How many steps run one by one before the main loop, each with just its own terms."""
        lasts = [self.front.steps(term)[1] for term in self.terms]
        fixed = [
            self.front.fixed_step(antecedent) or 0
            for term in self.terms
            for antecedent in term.antecedents
        ]
        last = max([0, *fixed, *(step for step in lasts if step < _MOST_PEELED_STEPS)])
        return min(int(last) + 1, self.steps)

    def terms_of(self, item: str, step: int | None = None) -> list[Term]:
        """Those that build `item` at one of the peeled steps, or by default in the main loop."""
        low, high = (self.peeled_steps, self.steps - 1) if step is None else (step, step)
        ranges = {term: self.front.steps(term) for term in self._by_head.get(item, ())}
        return [term for term, (a, b) in ranges.items() if max(a, low) <= min(b, high)]

    @cached_property
    def _by_head(self) -> Mapping[str, list[Term]]:
        found = defaultdict(list)
        for term in self.terms:
            found[term.head].append(term)
        return found


class Rules:
    """A recurrence as it was written. Its `statements` end with those of the goal.

    Any rules can run as `clauses`. Those that suit a wavefront are *regular*, and have a `program`.
    """

    def __init__(self, text: str, /, goal: str, lengths: Any = None, **declared: str) -> None:
        self.text, self.goal, self.named_lengths, self.declared = text, goal, lengths, declared
        is_table = {name: isinstance(own, str) and "->" in own for name, own in declared.items()}
        self.weights = {n: read_axes(n, own) for n, own in declared.items() if not is_table[n]}
        self.tables = {n: read_table(n, own) for n, own in declared.items() if is_table[n]}
        self._own, self._of_goal = read_rules(text), read_goal(goal, GOAL)
        self.statements = [*self._own, *self._of_goal]

    @cached_property
    def regular(self) -> tuple[Signature, list[Statement]]:
        """The signature, and the statements with each item's positions moved first."""
        return infer(self._own, self._of_goal, self.weights)

    def program(self, given: Iterable[str] | None = None) -> Program:
        """The program, in which any weight that is not `given` is the semiring's one."""
        return _compile(self, frozenset(() if given is None else self.weights.keys() - given))

    @cached_property
    def _refusal(self) -> ValueError | None:
        try:
            self.program()
        except ValueError as error:
            return error
        return None

    @cached_property
    def _is_plain(self) -> bool:
        factors = (own for statement in self.statements for own in (statement[0], *statement.body))
        return not self.tables and not any(
            own.is_comparison or any(isinstance(i.variable, Compound) for i in own.indices)
            for own in factors
        )

    @cached_property
    def is_regular(self) -> bool:
        """Whether it has a `program`."""
        if not self._is_plain or self._refusal:
            return False
        found = {*self.regular[0].lengths}
        return self.named_lengths is None or found == {*self.named_lengths} >= self._constants

    @property
    def _constants(self) -> set[str]:
        if self.named_lengths is None:
            return set()
        return vocabulary.named_sizes(self.statements, self.weights, self.tables)

    @cached_property
    def lengths(self) -> tuple[str, ...]:
        """The sizes that examples may differ in."""
        return (self.regular if self.is_regular else self.general)[0].lengths

    @cached_property
    def general(self) -> tuple[Vocabulary, list[Statement]]:
        """The vocabulary, and the statements as plain products."""
        lengths = self.regular[0].lengths if self.is_regular else self.named_lengths
        with self._as_regular_if_large():
            return vocabulary.infer(
                self.statements, self.weights, self.tables, lengths, self._constants
            )

    @cached_property
    def clauses(self) -> Clauses:
        """Those of the goal."""
        known, statements = self.general
        with self._as_regular_if_large():
            return Clauses(
                known, known.items, (*(clause_of(known, s) for s in statements),), (GOAL,)
            )

    def clauses_for(self, given: Iterable[str]) -> Clauses:
        """The clauses, in which any weight that is not `given` is the semiring's one."""
        return _without(self, frozenset(self.weights.keys() - given))

    def likely_mistakes(self) -> list[str]:
        """Warnings, for rules whose lengths are only those that the goal names."""
        return [*vocabulary.unnamed_lengths(*self.general)]

    @contextmanager
    def _as_regular_if_large(self) -> Iterator[None]:
        """Only regular rules can be very large, so the mistake is whatever keeps these from it."""
        try:
            yield
        except TooLargeError as error:
            raise (self._is_plain and self._refusal) or error from None

    def _key(self) -> tuple:
        return self.text, self.goal, self.named_lengths, tuple(self.declared.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rules) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple:
        return partial(Rules, self.text, self.goal, self.named_lengths, **self.declared), ()


@lru_cache(maxsize=256)
def _without(source: Rules, absent: frozenset[str]) -> Clauses:
    if not absent:
        return source.clauses
    return source.clauses.with_clauses(
        replace(own, weights=tuple(w for w in own.weights if w.name not in absent))
        for own in source.clauses.clauses
    )


@lru_cache(maxsize=256)
def _compile(source: Rules, absent: frozenset[str]) -> Program:
    def without_absent(factor: Factor) -> list[Product]:
        return [()] if factor.name in absent else [(factor,)]

    signature, written = source.regular
    statements = [new for old in written for new in rewritten(old, without_absent)]
    try:
        return _with_variants_if_cyclic(signature, statements)
    except ValueError:
        # An item for a sum has one region for all its products. Apart, they can prove more.
        if not _can_multiply_out(statements):
            raise
    statements = [new for old in statements for new in multiplied_out(old)]
    return _with_variants_if_cyclic(signature, statements)


def _can_multiply_out(statements: list[Statement]) -> bool:
    """Whether they have sums, and would be within the limits without them."""
    sums = [(count, len(s.body)) for s in statements if (count := count_of(s.product)) > 1]
    products, factors = sum(count for count, _ in sums), sum(count * size for count, size in sums)
    return 0 < products <= limits.MOST_PRODUCTS and factors <= limits.MOST_FACTORS


def _with_variants_if_cyclic(signature: Signature, statements: list[Statement]) -> Program:
    with suppress(ordering.CyclicRulesError):
        return _program(signature, statements)
    return _program(*by_constant_labels(signature, statements))


def _program(signature: Signature, statements: list[Statement]) -> Program:
    if signature.form == "spans":
        _check_spans_run_forward(statements)
    signature, rules = with_sums_as_items(signature, statements)
    _check_summed_positions(signature, rules)
    if signature.form == "spans":
        signature, rules = binarise(signature, rules)
    written = {to_term(signature, rule): rule for rule in rules}
    fronts = wavefronts(signature, list(written))
    regions = analysis.derivable(signature, list(written))
    # Rules that the goal does not need are checked too, since a mistake is the likely reason.
    written = {
        analysis.simplified(signature, term, regions): rule
        for term, rule in written.items()
        if zone_of(signature, term, regions)
    }
    order = ordering.order(signature, list(written), regions)
    useful = analysis.useful_zones(signature, list(written), regions)
    terms = fitting.buildable([term for term, _ in useful])
    if not any(term.head == GOAL for term in terms):
        raise mistake(
            rules[-1].line,
            "no rule can derive the goal. Is there a base case, such as F[0] += 1 or S[i, i] += 1?",
        )
    goal, terms = _goal_item(signature, terms)
    order, readable = _order_of(terms, order), _readable(signature, useful)
    program = Program(signature, tuple(terms), order, goal, fronts, {}, readable, {})
    return _with_labels_summed_first(program)


@lru_cache(maxsize=1024)
def _sized(program: Program, sizes: tuple[tuple[str, int], ...]) -> Program:
    """JAX compares programs by identity, so the same sizes must give the same one."""
    program, signature, goal = replace(program, sizes=dict(sizes)), program.signature, program.goal
    terms = [term for term in program.terms if fitting.fits(signature, term, program.size)]
    if len(terms) == len(program.terms):
        return program
    terms, order = fitting.needed(fitting.buildable(terms), goal), program.order
    if not terms:
        goal, order = _NOTHING, ((_NOTHING,),)
        signature = replace(signature, items={**signature.items, goal: signature.items[GOAL]})
        terms = [fitting.impossible(signature, goal, program.terms[-1].line)]
    read = {weight.name for term in terms for weight in term.weights}
    return replace(
        program,
        signature=signature,
        terms=tuple(terms),
        order=_order_of(terms, order),
        goal=goal,
        wavefronts=wavefronts(signature, terms),
        summed={name: source for name, source in program.summed.items() if name in read},
    )


def _order_of(terms: list[Term], order: Iterable[tuple[str, ...]]) -> tuple[tuple[str, ...], ...]:
    """`order`, with just the items that `terms` build."""
    heads = {term.head for term in terms}
    return tuple(filter(None, (tuple(item for item in group if item in heads) for group in order)))


def _readable(
    signature: Signature, useful: list[tuple[Term, Zone]]
) -> dict[str, tuple[Region, ...]]:
    found: dict[str, dict[tuple, Region]] = {name: {} for name in signature.weights}
    for term, zone in useful:
        for weight in term.weights:
            region = zone.region(places(signature, weight.indices))
            found[weight.name][tuple(region.values())] = region
    return {name: tuple(regions.values()) for name, regions in found.items()}


def _check_summed_positions(signature: Signature, rules: list[Rule]) -> None:
    for head, body, line in rules:
        extents = signature.extents(body)
        summed = [v for v in extents.keys() - head.variables if signature.length_of(extents[v])]
        if len(summed) > limits.MOST_SUMMED_POSITIONS:
            raise mistake(
                line,
                f"a product sums over {len(summed):,} positions, past the limit of "
                f"{limits.MOST_SUMMED_POSITIONS}. Break it into several rules",
            )


def _check_spans_run_forward(statements: list[Statement]) -> None:
    for head, _, line in statements:
        first, last = head.indices[:2]
        if first.variable == last.variable and first.offset > last.offset:
            raise mistake(
                line,
                f"{head} ends before it starts. Let positions be the gaps between items, so that "
                "an empty span is [i, i] and one item is [i, i+1]",
            )


def _goal_item(signature: Signature, terms: list[Term]) -> tuple[str, list[Term]]:
    """A goal that is just one item at the far corner needs no item of its own."""
    own, others = ([t for t in terms if (t.head == GOAL) == side] for side in (True, False))
    corner = tuple(Index(slot(number)) for number in range(len(signature.positions)))
    if len(own) == 1 and not own[0].weights and [p.indices for p in own[0].antecedents] == [corner]:
        return own[0].antecedents[0].name, others
    return GOAL, terms


def _with_labels_summed_first(program: Program) -> Program:
    """A label that one weight alone has, as in `spans[i, j, label]`, is summed out just once."""
    axes, summed = dict(program.signature.weights), {}

    def rewritten(term: Term) -> Term:
        factors = program.head(term.head), *term.antecedents, *term.weights
        uses = Counter(index.variable for factor in factors for index in factor.indices)

        def without_own_labels(weight: Factor) -> Factor:
            indices = enumerate(weight.indices)
            own = tuple(s for s, (v, offset) in indices if v and uses[v] == 1 and not offset)
            if not own:
                return weight
            name = f"{weight.name} summed over {own}"
            summed[name] = weight.name, own
            axes[name] = tuple(a for s, a in enumerate(axes[weight.name]) if s not in own)
            return Factor(name, tuple(i for s, i in enumerate(weight.indices) if s not in own))

        weights = {weight: without_own_labels(weight) for weight in term.weights}
        split = term.split and term.split._replace(
            weights=tuple(weights[weight] for weight in term.split.weights)
        )
        return replace(term, weights=tuple(weights[w] for w in term.weights), split=split)

    terms = tuple(map(rewritten, program.terms))
    signature = replace(program.signature, weights=axes)
    return replace(program, signature=signature, terms=terms, summed=summed)
