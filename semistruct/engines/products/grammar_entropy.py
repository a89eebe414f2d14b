"""The entropy of rules that are a dense grammar, as log Z less the mean score.

That takes one inside and one outside pass of `grammar_products`. Where the difference would lose
its precision, and for derivatives, the plain engine answers instead.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.engines.common import settings
from semistruct.engines.common.problem import Problem
from semistruct.engines.portable import driver
from semistruct.engines.products import grammar_products
from semistruct.engines.products.grammar_form import DenseGrammar, as_grammar, has_preterminals
from semistruct.semirings import numerics, values
from semistruct.semirings.entropy import Entropy
from semistruct.semirings.expectation import Average

# A score below this stands for `-inf`. If it has any probability, too much cancels anyway.
_LOWEST = -(2.0**40)


@jax.custom_jvp
def total(problem: Problem) -> Average:
    """The goal in the entropy semiring."""
    length = problem.corner[1]
    scores, means = ({name: w[field] for name, w in problem.weights.items()} for field in (0, 1))
    grammar, within = jax.jvp(
        lambda given: as_grammar(problem.with_weights(given))[0], (scores,), (means,)
    )
    centred, shift = _centred(grammar, length)
    own = jax.tree.map(lambda s, mean: mean - jnp.where(s > _LOWEST, s, _LOWEST), centred, within)
    log_total, surprise, is_inexact = grammar_products.with_mean(centred, own, length)
    entropy = numerics.finite_or_zero(log_total) + surprise
    # Each word and each nat of surprise add about one rounding error.
    cancels = (surprise + length > 8 * entropy) & (log_total > -jnp.inf)

    fast = Average(log_total + shift, entropy)
    if not has_preterminals(problem.program):
        of_word = Average(*(g.root + g.terminals[0] for g in (grammar, within)))
        fast = values.select(length == 1, Entropy().sum(of_word, 0), fast)
    exact = partial(driver.total, Entropy(), problem)
    return lax.cond(is_inexact | numerics.anywhere(cancels), exact, lambda: fast)


@total.defjvp
@settings.standard()
def _total_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Average, Average]:
    (problem,), (tangent,) = primals, tangents
    return jax.jvp(
        lambda given: driver.total(Entropy(), problem.with_weights(given)),
        (problem.weights,),
        (tangent.weights,),
    )


def _centred(
    grammar: DenseGrammar, length: Int[Array, ""]
) -> tuple[DenseGrammar, Float[Array, ""]]:
    """The same distribution with scores that peak at 0, and what that takes from each tree."""
    _, *blocks, terminals, spans = grammar
    positions = jnp.arange(len(terminals))
    root, rule, words = map(
        numerics.finite_or_zero,
        (grammar.root.max(), jnp.stack([b.max() for b in blocks]).max(), terminals.max(1)),
    )
    per_phrase = rule
    if spans is not None:
        is_real = (positions[:, None] < positions) & (positions < length)
        top = numerics.finite_or_zero(values.select(is_real, spans, -jnp.inf).max())
        spans, per_phrase = values.select(is_real, spans - top, 0), rule + top
    lowered = [block - rule for block in blocks]
    centred = DenseGrammar._make([grammar.root - root, *lowered, terminals - words[:, None], spans])
    return centred, root + words.sum(where=positions < length) + (length - 1) * per_phrase
