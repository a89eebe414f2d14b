"""The distribution over a sentence's parses under a dense context-free grammar."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.algorithms import grammar_cky
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.grammar_cky import DenseGrammar
from semistruct.distributions import brackets, checks
from semistruct.distributions.base import Distribution
from semistruct.distributions.model import Decoder, at_least, forbid
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class PCFG(Distribution):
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
    _structure_name = "symbols"
    _structure_axes = "n n"

    root: Float[Array, "*batch N"]
    rules: Float[Array, "*batch N N+P N+P"]
    terminals: Float[Array, "*batch n P"]
    spans: Float[Array, "*batch n n N"] | None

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

    def _sizes(self) -> dict[str, int]:
        nonterminals, (words, preterminals) = self.root.shape[-1], self.terminals.shape[-2:]
        checks.check_not_empty("root", "nonterminal", nonterminals)
        checks.check_not_empty("terminals", "preterminal", preterminals)
        return {"n": words, "N": nonterminals, "P": preterminals, "N+P": self._choices()}

    def _choices(self) -> int:
        return self.root.shape[-1] + self.terminals.shape[-1]

    def _slots(self) -> Bool[Array, "n n"]:
        return brackets.within(len(self.terminals), self._length())

    def _span_scores(self) -> Float[Array, "n n N"]:
        size = len(self.terminals)
        zeros = jnp.zeros((size, size, len(self.root)), self._dtype())
        return zeros if self.spans is None else self.spans

    def _potentials(self) -> dict[str, Array]:
        terminals = forbid(self.terminals, jnp.diagonal(self._slots())[:, None])
        potentials = self._scores() | {"terminals": at_least(terminals, 2)}
        if self.spans is not None:
            spans = values.select(jnp.triu(self._slots(), 1), self.spans, 0)
            potentials["spans"] = at_least(spans, 2, axes=2)
        return potentials

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        grammar = DenseGrammar(**weights)
        chart = grammar_cky.inside(semiring, grammar)
        return grammar_cky.total(semiring, grammar, chart, self._length())

    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        grammar, size, length = DenseGrammar(**weights), len(self.terminals), self._length()
        chart = grammar_cky.inside(chooser.semiring, grammar)

        def decode(token: Token) -> Array:
            return grammar_cky.backtrace(chooser, grammar, chart, length, token)[:size, :size]

        return grammar_cky.total(chooser.semiring, grammar, chart, length), decode

    def _score(self, structure: Int[Array, "n n"]) -> Float[Array, ""]:
        scores, length = DenseGrammar(**self._potentials()), self._length()
        size, nonterminals = len(scores.terminals), len(self.root)
        symbols = at_least(structure + 1, size, axes=2) - 1
        first, last = jnp.ogrid[:size, :size]
        present = symbols >= 0
        is_word, is_phrase = present & (first == last), present & (first < last)
        is_parse = brackets.is_binary_tree(present, length)
        is_parse &= jnp.all(is_word == (symbols >= nonterminals)) & (length > 1)

        # A left child is the widest other constituent that starts where its parent does.
        split = jnp.roll(lax.cummax(jnp.where(present, last, 0), axis=1), 1, axis=1)
        parents = jnp.where(is_phrase, symbols, 0)
        phrases = scores.rules[parents, symbols[first, split], symbols[split + 1, last]]
        if scores.spans is not None:
            phrases += scores.spans[first, last, parents]
        words = scores.terminals[jnp.arange(size), jnp.diagonal(symbols) - nonterminals]
        score = phrases.sum(where=is_phrase) + words.sum(where=jnp.diagonal(is_word))
        return forbid(score + scores.root[parents[0, length - 1]], is_parse)

    def _marginals(self) -> Float[Array, "n n N+P"]:
        counts = self._gradient(spans=self._span_scores(), terminals=self.terminals)
        diagonal = jnp.eye(len(self.terminals), dtype=bool)[..., None]
        return jnp.concatenate([counts["spans"], jnp.where(diagonal, counts["terminals"], 0)], 2)

    def _conditioned(self, partial: Int[Array, "n n"]) -> dict[str, Array]:
        allowed, nonterminals = brackets.compatible(partial, self._choices()), len(self.root)
        return {
            "spans": forbid(self._span_scores(), allowed[..., :nonterminals]),
            "terminals": forbid(self.terminals, jnp.diagonal(allowed).T[:, nonterminals:]),
        }
