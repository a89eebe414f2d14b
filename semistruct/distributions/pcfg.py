"""The distribution over a sentence's parses under a dense context-free grammar."""

from collections.abc import Collection
from typing import ClassVar

from jaxtyping import Array, ArrayLike, Float, Int

from semistruct.distributions.shared.parses import Parses
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.pcfg import PCFG_RULES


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

    def _potentials(self) -> dict[str, Array]:
        phrase, word = slice(len(self.root)), slice(len(self.root), None)
        return self._on_words() | {
            "two_phrases": self.rules[:, phrase, phrase],
            "word_first": self.rules[:, word, phrase],
            "word_last": self.rules[:, phrase, word],
            "two_words": self.rules[:, word, word],
        }

    def _rules(self, given: Collection[str]) -> Rules:
        return PCFG_RULES
