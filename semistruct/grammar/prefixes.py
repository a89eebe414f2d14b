"""A grammar as a language model: the weights of prefixes, and the distribution of the next word."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from semistruct.engines.common import settings
from semistruct.engines.sparse_grammars import cky, equations, totals
from semistruct.engines.sparse_grammars.backends import Vector
from semistruct.engines.sparse_grammars.empty_rules import ABSENT
from semistruct.engines.sparse_grammars.equations import Term
from semistruct.engines.sparse_grammars.matrices import SparseMatrix
from semistruct.engines.sparse_grammars.prefixes import DottedRules, Predictions
from semistruct.grammar import cycles, programs
from semistruct.grammar.normal_form import RuleSet
from semistruct.grammar.programs import LogWeights, Words
from semistruct.semirings import numerics
from semistruct.semirings.log import Log

# The closure of left corners is a dense matrix. In JAX, its gradient takes cubic memory.
MOST_PHRASES, MOST_TRACED_PHRASES = 6000, 500


class Prepared(NamedTuple):
    """All that depends on the weights alone."""

    log_weights: Vector
    predictions: Predictions


class _Shape(NamedTuple):
    """The rules that some tree can use, with all their children, and those that give a word."""

    terms: list[Term]
    lexical: set[Term]
    dotted: DottedRules


def from_known(rules: RuleSet, log_weights: Float[np.ndarray, " rules"]) -> Prepared:
    """In double precision. Raises `ValueError` if the sum over all sentences diverges."""
    shape, size = _shape(rules), rules.sparse.size
    _check_size(shape, MOST_PHRASES, "")
    scores = np.append(rules.numbered(log_weights).astype(float), [0, -np.inf])
    terms = equations.useful([term for term in shape.terms if scores[term.number] > -np.inf])
    blocks, tolerance = equations.in_blocks(terms, size), totals.rounding(log_weights.dtype)
    has_words = _has_words(terms, shape.lexical, size)
    with np.errstate(all="ignore"):
        sums = totals.log_totals(blocks, scores, size, tolerance)[0]
        for block in blocks:
            if np.isnan(sums[block.members]).any():
                names = ", ".join(rules.names(block.members)[:10])
                raise ValueError(
                    f"the total weight of the trees of {names} diverges, "
                    "so prefixes have no finite weight; try grammar.normalised()"
                )
        # What no sentence uses may still diverge, so it gets a weight of zero.
        used = [t.number for t in terms if t in shape.lexical or has_words[[*t.children]].any()]
        used += [t.number + len(rules.rules) for t in terms]
        scores[np.setdiff1d(np.arange(rules.sparse.one), used)] = -np.inf
        # Rounding may let the total pass, and not a cycle that is a part of it.
        for cycle in cycles.divergent(rules, scores[:-2].astype(log_weights.dtype)):
            if cycle.kind != "critical":
                raise cycle.error()
        empty: Vector = np.full(size, -np.inf)
        if rules.sparse.empty is not None:
            blocks = cycles.blocks_of_empty_trees(rules.sparse.empty, scores)
            empty = totals.log_totals(blocks, scores, size, tolerance)[0]
        prepared = Prepared(scores[:-2], shape.dotted.predictions(scores, sums, empty, has_words))
        dtype = jax.dtypes.canonicalize_dtype(log_weights.dtype)
        with jax.ensure_compile_time_eval():
            return jax.tree.map(lambda leaf: jnp.asarray(leaf.astype(dtype)), prepared)


@partial(jax.jit, static_argnums=0)
@settings.standard()
def from_traced(rules: RuleSet, log_weights: Float[Array, " rules"]) -> Prepared:
    """The same, differentiably. If the sum diverges, every answer is NaN."""
    shape, size = _shape(rules), rules.sparse.size
    _check_size(shape, MOST_TRACED_PHRASES, " when the weights are traced")
    weights = cky.Weights.of(Log(), rules.sparse, rules.numbered(log_weights))
    blocks, tolerance = equations.in_blocks(shape.terms, size), totals.rounding(log_weights.dtype)
    sums = totals.log_totals(blocks, weights.rules, size, tolerance)[0]
    has_words = _has_words(shape.terms, shape.lexical, size) & (sums != -jnp.inf)
    empty = jnp.full_like(sums, -jnp.inf) if weights.empty is None else weights.empty[:-1]
    return Prepared(
        numerics.nan_where(jnp.isnan(sums[0]), rules.numbered(log_weights)),
        shape.dotted.predictions(weights.rules, sums, empty, has_words),
    )


def log_probs(
    rules: RuleSet, prepared: Prepared, sentence: Sequence[str]
) -> tuple[Float[Array, " padded"], Float[Array, " terminals+1"]]:
    """Of each prefix, padded; and given them all, of each terminal and then of the end."""
    return _log_probs(rules, prepared.log_weights, Words.of(rules, sentence), prepared.predictions)


@programs.compiled
def _log_probs(
    rules: RuleSet, log_weights: LogWeights, words: Words, predictions: Predictions
) -> tuple[Array, Array]:
    log, grammar = Log(), rules.sparse
    weights, chart = programs.inside(rules, log, log_weights, words)
    forward = _shape(rules).dotted.forward(grammar, predictions, chart)
    prefixes = log._dot(forward[:, :-1], weights.rules[words.lexicon].T)

    lexical = [(row, *entry) for row, own in enumerate(rules.lexicon.values()) for entry in own]
    entries = np.array(lexical, int).reshape(-1, 3)
    entries[:, 1] = np.searchsorted(grammar.preterminals, entries[:, 1])
    lexicon = SparseMatrix.of(entries, len(rules.lexicon), grammar.one + 1)
    longer = lexicon.times(log, weights.rules, forward[:, words.length, None])[:, 0]
    options = jnp.append(longer, cky.total(weights, chart, words.length))
    return log.lower(prefixes), log.lower(numerics.log_normalise(options, 0)[2])


@lru_cache(8)
def _shape(rules: RuleSet) -> _Shape:
    form, rows = rules.normal_form, []
    lexical = {Term(s, (), number) for own in form.lexicon.values() for s, number in own}
    given_words = {term.number for term in lexical}
    phrasal = [
        Term(form.symbols[parent], tuple(map(form.symbols.__getitem__, children)), number)
        for number, (parent, children) in enumerate(rules.rules)
        if number not in given_words
    ]
    terms = equations.useful([*phrasal, *sorted(lexical)])
    for parent, children, number in terms:
        before: Any = ABSENT
        for child in children:
            rows.append((parent, before, child, number))
            before = child if before == ABSENT else form.symbols.get((before, child))
    return _Shape(terms, lexical, DottedRules.of(rows))


def _has_words(terms: list[Term], lexical: set[Term], size: int) -> Bool[np.ndarray, " size"]:
    """Whether each symbol has a tree that is not empty, given terms that are all productive."""
    upward = ((child, term.parent) for term in terms for child in term.children)
    found = equations.reached((term.parent for term in terms if term in lexical), upward)
    return np.isin(np.arange(size), [*found])


def _check_size(shape: _Shape, most: int, when: str) -> None:
    if (count := len(shape.dotted.phrases)) > most:
        raise ValueError(
            f"prefix probabilities take up to {most:,} symbols above the tags"
            f"{when}; this grammar has {count:,}"
        )
