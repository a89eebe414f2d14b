"""The distribution over a sentence's parses under a dense context-free grammar."""

from typing import ClassVar

from jaxtyping import Array, ArrayLike, Float, Int

from semistruct.algorithms import grammar_cky, grammar_gradient
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.grammar_cky import DenseGrammar
from semistruct.distributions.model import Decoder
from semistruct.distributions.parses import Parses
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value


class PCFG(Parses):
    """A distribution over parses, as `symbols[..., n, n]` with -1 where no constituent is.

    The `N` nonterminals are numbered first and cover two or more words. The `P` preterminals
    follow, and stand on the diagonal. The root is a nonterminal, so one word has no parse.
    Scores are used as given; if they are normalised, log Z is the sentence's log-probability.

    Args:
        root: The score of each nonterminal at the root.
        rules: At `[parent, left, right]`, the score of that rule.
        terminals: The score of each preterminal producing the word at each position.
        spans: At `[i, j, nonterminal]` with `i < j`, an extra score for that constituent.
        lengths: The number of words. Later positions are padding.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> dist = ss.PCFG(jnp.zeros(1), jnp.zeros((1, 2, 2)), jnp.zeros((4, 1)))
    >>> int(dist.evaluate(ss.Count()))
    5
    """

    _score_axes: ClassVar = {
        "root": "N",
        "rules": "N N+P N+P",
        "terminals": "n P",
        "spans": "n n N",
    }

    rules: Float[Array, "*batch N N+P N+P"]

    def __init__(
        self,
        root: Float[ArrayLike, "*#batch N"],
        rules: Float[ArrayLike, "*#batch N N+P N+P"],
        terminals: Float[ArrayLike, "*#batch n P"],
        *,
        spans: Float[ArrayLike, "*#batch n n N"] | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> None:
        required = {"root": root, "rules": rules, "terminals": terminals}
        self._store(required, spans=spans, lengths=lengths)

    def _rule_scores(self, parent: Array, left: Array, right: Array) -> Float[Array, "n n"]:
        return self.rules[parent, left, right]

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        grammar = DenseGrammar(**weights)
        if type(semiring) is Log:
            return grammar_gradient.log_partition(grammar, self._length())
        chart = grammar_cky.inside(semiring, grammar)
        return grammar_cky.total(semiring, grammar.root, chart, self._length())

    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        grammar, size, length = DenseGrammar(**weights), len(self.terminals), self._length()
        chart = grammar_cky.inside(chooser.semiring, grammar)

        def decode(token: Token) -> Array:
            return grammar_cky.backtrace(chooser, grammar, chart, length, token)[:size, :size]

        return grammar_cky.total(chooser.semiring, grammar.root, chart, length), decode
