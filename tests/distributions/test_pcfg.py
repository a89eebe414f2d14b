import jax
import numpy as np
import pytest

import semistruct as ss
from tests.distributions.conformance import LENGTHS, WORDS, Conformance, close
from tests.distributions.enumeration import parses
from tests.tracing import array_sizes

NONTERMINALS, PRETERMINALS = 2, 3
SYMBOLS = NONTERMINALS + PRETERMINALS


class TestPCFG(Conformance):
    padded = ("terminals",)

    def shapes(self, words):
        return {
            "root": (NONTERMINALS,),
            "rules": (NONTERMINALS, SYMBOLS, SYMBOLS),
            "terminals": (words, PRETERMINALS),
        }

    def build(self, scores, lengths=None):
        return ss.PCFG(**scores, lengths=lengths)

    def listing(self, length):
        return [
            (y, others + [("rules", rule) for rule in rules])
            for y, rules, others in parses(length, WORDS, NONTERMINALS, PRETERMINALS)
        ]

    def parts(self, structure):
        return 1.0 * (structure[..., None] == np.arange(SYMBOLS))

    def test_span_scores(self):
        spans = np.random.default_rng(0).normal(size=(len(LENGTHS), WORDS, WORDS, NONTERMINALS))
        spans[:, *np.tril_indices(WORDS)] = np.nan
        scores = self.draw() | {"spans": spans}
        truths = []
        for row, length in enumerate(LENGTHS):
            listing = [
                (y, used + [("spans", (i, j, y[i, j])) for i, j in np.argwhere(np.triu(y >= 0, 1))])
                for y, used in self.listing(length)
            ]
            truths.append(self.listed(listing, {name: s[row] for name, s in scores.items()}))
        dist = self.build(scores, LENGTHS)
        self.check_values(dist, truths, "mild")
        close(dist.score(dist.argmax()), dist.max_score())


def test_a_normalised_grammar_gives_sentence_probabilities():
    """With S -> S w [p] | w w [1 - p] and one word type, P(n words) = p^(n - 2) (1 - p)."""
    with np.errstate(divide="ignore"):
        rules = np.log([[[0, 0.3], [0, 0.7]]])
    lengths = np.arange(2, 21)
    dist = ss.PCFG([0.0], rules, np.zeros((20, 1)), lengths=lengths)
    close(dist.log_partition(), (lengths - 2) * np.log(0.3) + np.log(0.7))
    close(dist.log_prob(dist.sample(jax.random.key(0))) / lengths, 0)


@pytest.mark.usefixtures("grammars_by_products")
class TestPCFGByProducts(TestPCFG):
    def test_it_is_by_products(self):
        assert self.case()[0].engine() == "grammar products"


@pytest.mark.usefixtures("grammars_by_products")
@pytest.mark.parametrize("shared", [True, False])
def test_shared_rules_are_not_copied_per_example(shared):
    """The sizes are primes, so a copy of the rules or of a block of them is known by its size."""
    batch, phrases, words = 17, 7, 23
    symbols = phrases + words
    rules = np.zeros((*(() if shared else (batch,)), phrases, symbols, symbols))
    dist = ss.PCFG(np.zeros(phrases), rules, np.zeros((batch, 5, words)))
    children = symbols**2, phrases**2, phrases * words, words**2
    copies = {batch * phrases * size for size in children}
    assert copies & array_sizes(ss.PCFG.expected_counts, dist) == (set() if shared else copies)
