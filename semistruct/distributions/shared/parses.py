"""What the distributions over a grammar's parses share: everything but the form of the rules."""

from abc import abstractmethod

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from semistruct.distributions.shared import brackets, checks
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.model import at_least, forbid, tilt
from semistruct.engines.decoding.derivation import Derivation
from semistruct.semirings import values


class Parses(ByRules):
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

    def _on_words(self) -> dict[str, Array]:
        """The potentials that depend on the sentence, and those of the root."""
        words = forbid(self.terminals, jnp.diagonal(self._slots())[:, None])
        if self.spans is None:
            return {"root": self.root, "word": words}
        spans = values.select(jnp.triu(self._slots(), 1), self.spans, 0)
        return {"root": self.root, "word": words, "spans": spans}

    def _structure(self, derivation: Derivation) -> Int[Array, "n n"]:
        shape, phrases, words = (
            (len(self.terminals),) * 2,
            *map(derivation.uses, ("Phrase", "word")),
        )
        (first, end, symbol), (position, preterminal) = phrases.indices, words.indices
        return jnp.maximum(
            phrases.place(shape, [first, end - 1], symbol),
            words.place(shape, [position, position], preterminal + len(self.root)),
        )

    def _score(self, structure: Int[Array, "n n"]) -> Float[Array, ""]:
        scores, length = self._on_words(), self._length()
        terminals = at_least(scores["word"], 2)
        size, nonterminals = len(terminals), len(self.root)
        symbols = at_least(structure, size, axes=2, fill=-1)
        first, last = jnp.ogrid[:size, :size]
        present = symbols >= 0
        is_word, is_phrase = present & (first == last), present & (first < last)
        is_parse = brackets.is_binary_tree(present, length)
        is_parse &= jnp.all(is_word == (symbols >= nonterminals)) & (length > 1)

        split, parents = brackets.splits(present), jnp.where(is_phrase, symbols, 0)
        phrases = self._rule_scores(parents, symbols[first, split], symbols[split + 1, last])
        if "spans" in scores:
            phrases += at_least(scores["spans"], 2, axes=2)[first, last, parents]
        words = terminals[jnp.arange(size), jnp.diagonal(symbols) - nonterminals]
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
