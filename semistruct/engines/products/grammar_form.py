"""Recognising a dense grammar in Chomsky normal form by the form of its rules."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from semistruct.engines.common.problem import Problem
from semistruct.engines.portable import tensors
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import FIRST, SECOND, SPLIT, Term, slot
from semistruct.semirings.log import Log

_PARENT, _LEFT, _RIGHT = slot(2), "@left", "@right"
_I, _J, _K = map(Index, (FIRST, SECOND, SPLIT))
# By where a rule's left and right child lie. A word has one position, and a phrase two.
_KINDS = {
    ((_I, _K), (_K, _J)): "two_phrases",
    ((_I,), (_I.plus(1), _J)): "word_first",
    ((_I, _J.plus(-1)), (_J.plus(-1),)): "word_last",
    ((_I,), (_I.plus(1),)): "two_words",
}


class DenseGrammar(NamedTuple):
    """Log-scores over two or more words. Each block of rules is `[parent, left, right]`."""

    root: Float[Array, " N"]
    two_phrases: Float[Array, "N N N"]
    word_first: Float[Array, "N P N"]
    word_last: Float[Array, "N N P"]
    two_words: Float[Array, "N P P"]
    terminals: Float[Array, "n P"]
    spans: Float[Array, "first last N"] | None


class _Binary(NamedTuple):
    """A term that joins two children, with their labels renamed."""

    term: Term
    rule: Factor
    words: set[Factor]
    spans: tuple[Factor, ...]


class _Form(NamedTuple):
    goal: Term
    rules: dict[str, _Binary]
    # Where words are not preterminals of their own, the term for a symbol over one word.
    one_word: Term | None


def _binary(term: Term) -> tuple[str, _Binary] | None:
    rules = [w for w in term.weights if len({*w.variables} - {FIRST, SECOND, SPLIT}) == 3]
    if len(rules) != 1 or len(rules[0].variables) != 3 or _PARENT not in rules[0].variables:
        return None
    spans = tuple(w for w in term.weights if {*w.variables} <= {FIRST, SECOND, _PARENT})
    children = [f for f in (*term.antecedents, *term.weights) if f not in (*rules, *spans)]
    for pair in children, children[::-1]:
        labels = [child.indices[-1] for child in pair]
        kind = _KINDS.get(tuple(child.indices[:-1] for child in pair))  # type: ignore[arg-type]
        are_items = [child in term.antecedents for child in pair] == [
            len(c.indices) == 3 for c in pair
        ]
        if kind and are_items and {*labels, Index(_PARENT)} == {*map(Index, rules[0].variables)}:
            names = {labels[0].variable: Index(_LEFT), labels[1].variable: Index(_RIGHT)}
            renamed = term.substituted(names)
            words = {Factor(c.name, (_I, Index(_LEFT))) for c in pair if c not in term.antecedents}
            return kind, _Binary(
                renamed, renamed.weights[term.weights.index(rules[0])], words, spans
            )
    return None


def _has_width(program: Program, term: Term, width: int) -> bool:
    """Whether a term applies to all the spans of one width, and to no others."""
    is_unguarded = all({i.variable for i in guard} == {FIRST, SECOND} for guard in term.guards)
    return is_unguarded and program.front.steps(term) == (width, width)


@lru_cache(maxsize=256)
def _form(program: Program) -> _Form | None:
    item = program.items[0]
    if program.signature.form != "spans" or program.items != [item, GOAL]:
        return None
    goals, terms = ([t for t in program.terms if t.head == head] for head in (GOAL, item))
    goal, root = goals[0], goals[0].antecedents[0].indices[2:] if goals[0].antecedents else ()
    if len(goals) != 1 or len(root) != 1 or not root[0].variable or root[0].offset:
        return None
    is_rooted = [antecedent.indices for antecedent in goal.antecedents] == [(_I, _J, *root)]
    is_rooted &= all({*weight.variables} <= {root[0].variable} for weight in goal.weights)
    rules = dict(filter(None, map(_binary, terms)))
    others = [term for term in terms if _binary(term) is None]
    if not is_rooted or "two_phrases" not in rules or len(rules) + len(others) != len(terms):
        return None
    spans = rules["two_phrases"].spans
    for kind, binary in rules.items():
        if kind == "two_words":
            of_two = replace(binary.term, weights=spans).substituted({SECOND: _I.plus(2)}).weights
            is_plain = _has_width(program, binary.term, 2) and binary.spans == of_two
        else:
            is_plain = not binary.term.guards and binary.spans == spans
        if not is_plain:
            return None
    if len(rules) == 4 and not others and len(set().union(*(b.words for b in rules.values()))) == 1:
        return _Form(goal, rules, None)
    if len(rules) != 1 or len(others) != 1 or others[0].antecedents:
        return None
    is_lexical = all({*weight.variables} <= {FIRST, _PARENT} for weight in others[0].weights)
    return (
        _Form(goal, rules, others[0]) if is_lexical and _has_width(program, others[0], 1) else None
    )


def is_grammar(program: Program) -> bool:
    """Whether the rules are CKY over a dense grammar, with or without preterminals."""
    return _form(program) is not None


def has_preterminals(program: Program) -> bool:
    """Whether words have symbols of their own in such rules, so that one word has no parse."""
    form = _form(program)
    return form is not None and form.one_word is None


def as_grammar(problem: Problem) -> tuple[DenseGrammar, Float[Array, ""]]:
    """The arrays of such rules, and the log-weight that the sentence has if it is one word."""
    program, form = problem.program, _form(problem.program)
    assert form is not None
    words, phrases = max(program.lanes - 1, 2), form.rules["two_phrases"]
    dtype = problem.weights[phrases.rule.name].dtype

    def table(term: Term, factors: tuple[Factor, ...], *axes: str) -> Array:
        ranges = program.ranges(term) | {FIRST: words, SECOND: words}
        sizes = {axis: ranges[axis] for axis in axes}
        # A grammar's span ends at its last word, and not in the gap after it.
        moved = replace(term, weights=factors).substituted({SECOND: _J.plus(1)}).weights
        views = (tensors.view(problem.weights[f.name], -jnp.inf, f.indices, ranges) for f in moved)
        return sum((v.filling(sizes) for v in views), jnp.zeros([*sizes.values()], dtype))

    def block(kind: str) -> Array:
        binary = form.rules.get(kind, phrases)
        return table(binary.term, (binary.rule,), _PARENT, _LEFT, _RIGHT)

    if form.one_word:
        terminals = table(form.one_word, form.one_word.weights, FIRST, _PARENT)
    else:
        first = form.rules["word_first"]
        terminals = table(first.term, (*first.words,), FIRST, _LEFT)
    root = table(form.goal, form.goal.weights, form.goal.antecedents[0].indices[2].variable)
    spans = table(phrases.term, phrases.spans, FIRST, SECOND, _PARENT) if phrases.spans else None
    grammar = DenseGrammar(root, *map(block, _KINDS.values()), terminals, spans)  # type: ignore[call-arg]
    return grammar, Log().sum(root + terminals[0], 0) if form.one_word else jnp.array(
        -jnp.inf, dtype
    )
