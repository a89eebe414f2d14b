"""What the distributions over a grammar's parses share: everything but the form of the rules."""

from abc import abstractmethod

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from semistruct.distributions import brackets, checks
from semistruct.distributions.base import Distribution
from semistruct.distributions.model import at_least, forbid, tilt
from semistruct.semirings import values


class Parses(Distribution):
    """A distribution over `symbols[..., n, n]`: N nonterminals, then P preterminals."""

    _structure_name = "symbols"
    _structure_axes = "n n"
    _part_axes = "n n N+P"

    root: Float[Array, "*batch N"]
    terminals: Float[Array, "*batch n P"]
    spans: Float[Array, "*batch n n N"] | None

    @abstractmethod
    def _rule_scores(
        self, parent: Int[Array, "n n"], left: Int[Array, "n n"], right: Int[Array, "n n"]
    ) -> Float[Array, "n n"]:
        """The score of each rule."""

    def _sizes(self) -> dict[str, int]:
        nonterminals, (words, preterminals) = self.root.shape[-1], self.terminals.shape[-2:]
        checks.check_not_empty("root", "nonterminal", nonterminals)
        checks.check_not_empty("terminals", "preterminal", preterminals)
        return {"n": words, "N": nonterminals, "P": preterminals, "N+P": self._choices()}

    def _choices(self) -> int:
        return self.root.shape[-1] + self.terminals.shape[-1]

    def _slots(self) -> Bool[Array, "n n"]:
        return brackets.within(len(self.terminals), self._length())

    def _potentials(self) -> dict[str, Array]:
        terminals = forbid(self.terminals, jnp.diagonal(self._slots())[:, None])
        potentials = self._scores() | {"terminals": at_least(terminals, 2)}
        if self.spans is not None:
            spans = values.select(jnp.triu(self._slots(), 1), self.spans, 0)
            potentials["spans"] = at_least(spans, 2, axes=2)
        return potentials

    def _score(self, structure: Int[Array, "n n"]) -> Float[Array, ""]:
        scores, length = self._potentials(), self._length()
        size, nonterminals = len(scores["terminals"]), len(self.root)
        symbols = at_least(structure, size, axes=2, fill=-1)
        first, last = jnp.ogrid[:size, :size]
        present = symbols >= 0
        is_word, is_phrase = present & (first == last), present & (first < last)
        is_parse = brackets.is_binary_tree(present, length)
        is_parse &= jnp.all(is_word == (symbols >= nonterminals)) & (length > 1)

        split, parents = brackets.splits(present), jnp.where(is_phrase, symbols, 0)
        phrases = self._rule_scores(parents, symbols[first, split], symbols[split + 1, last])
        if "spans" in scores:
            phrases += scores["spans"][first, last, parents]
        words = scores["terminals"][jnp.arange(size), jnp.diagonal(symbols) - nonterminals]
        score = phrases.sum(where=is_phrase) + words.sum(where=jnp.diagonal(is_word))
        return forbid(score + self.root[parents[0, length - 1]], is_parse)

    def _tilted(self, bonus: Float[Array, "n n N+P"]) -> dict[str, Array]:
        nonterminals = len(self.root)
        return {
            "spans": tilt(self.spans, bonus[..., :nonterminals]),
            "terminals": tilt(self.terminals, jnp.diagonal(bonus).T[:, nonterminals:]),
        }

    def _allowed(self, partial: Int[Array, "n n"]) -> Bool[Array, "n n N+P"]:
        return brackets.compatible(partial, self._choices())
