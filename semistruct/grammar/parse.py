"""The distribution over the trees of one sentence, or of several, under a symbolic grammar."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from semistruct.corpus.tree import Tree
from semistruct.distributions import checks
from semistruct.grammar import programs
from semistruct.grammar.normal_form import RuleSet
from semistruct.grammar.programs import Words
from semistruct.grammar.rules import derive, rules_of
from semistruct.semirings import numerics, values
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Divergence, Entropy
from semistruct.semirings.kbest import KBest
from semistruct.semirings.log import Log, Max
from semistruct.semirings.prob import Boolean, Count

MOST_CHART_ENTRIES, LONGEST_DERIVATION = 500_000_000, 1_000_000


def padded_size(words: int) -> int:
    """The next of a few sizes, each of which is compiled once per grammar and question."""
    step = max(8, 1 << max(words.bit_length() - 3, 0))
    return max(-(-words // step), 1) * step


def fits_in_memory(rules: RuleSet, words: int) -> bool:
    """Whether a sentence of so many words is within the limit on the size of a chart."""
    return rules.sparse.chart_entries(padded_size(words)) <= MOST_CHART_ENTRIES


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Parse:
    """What `Grammar.parse` and `Grammar.parse_batch` give.

    Numbers differentiate in the grammar's weights and work under `jit`. Trees are Python objects,
    so their methods run outside it. For a batch, numbers gain a first axis and trees are in a list.
    """

    _log_weights: Float[Array, " rules"]
    _rules: RuleSet = field(metadata={"static": True})
    _sentences: tuple[tuple[str, ...], ...] = field(metadata={"static": True})
    _is_batch: bool = field(metadata={"static": True})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """`()` for one sentence."""
        return (len(self._sentences),) * self._is_batch

    def evaluate(self, semiring: Semiring) -> Any:
        """The sum over trees in any semiring, a user's own included."""
        checks.check_semiring(semiring)
        return self._each(programs.evaluate, semiring)

    def log_partition(self) -> Float[Array, "*batch"]:
        """The log of the inside probability: the total weight of the trees."""
        return self.evaluate(Log())

    def max_score(self) -> Float[Array, "*batch"]:
        """The log-weight of the best tree."""
        return self.evaluate(Max())

    def entropy(self) -> Float[Array, "*batch"]:
        """The entropy over trees, in nats."""
        return self.evaluate(Entropy())

    def is_recognised(self) -> Array:
        """Whether there is a tree."""
        return self.evaluate(Boolean())

    def count(self) -> Float[Array, "*batch"]:
        """The number of trees, which a unary cycle makes infinite. Float32 is exact to 2**24."""
        return self.evaluate(Count())

    def log_count(self) -> Float[Array, "*batch"]:
        """The log of the number of trees."""
        return self._each(programs.log_count)

    def marginals(self) -> Float[Array, "*batch n n labels"]:
        """At `[i, j, label]`, the probability of one of `grammar.labels` over words `i` to `j`.

        Where a unary chain can repeat a label, it is the expected number of such nodes.
        """
        size = max(map(len, self._sentences))
        return self._each(programs.marginals, finish=lambda m: values.resize(m, 0, size, size))

    def expected_counts(self) -> dict[str, Float[Array, " rules"]]:
        """Under "rules", the expected number of uses of each of `grammar.rules`, over the batch."""
        return {"rules": self._likelihoods_and_counts()[1]}

    def cross_entropy(self, q: Parse) -> Float[Array, "*batch"]:
        """`-E[log q]`, where `q` has the same words and rules under other weights."""
        return self._each(programs.divergence, self._other_weights(q), Divergence(relative=False))

    def kl_divergence(self, q: Parse) -> Float[Array, "*batch"]:
        """KL(self || q), where `q` has the same words and rules under other weights."""
        return self._each(programs.divergence, self._other_weights(q), Divergence(relative=True))

    def score(self, tree: Tree | Sequence[Tree | None] | None) -> Float[Array, "*batch"]:
        """The log-weight of a tree, or of one for each sentence: `-inf` unless it is a parse."""
        trees: Any = tree if self._is_batch else [tree]
        if isinstance(trees, Tree) or len(trees) != len(self._sentences):
            raise ValueError(f"expected a list of {len(self._sentences)} trees, one a sentence")
        used = [self._rule_numbers(*pair) for pair in zip(trees, self._sentences, strict=True)]
        rows = np.repeat(np.arange(len(used)), list(map(len, used)))
        scores = jnp.append(self._log_weights, -jnp.inf)[np.concatenate(used)]
        return Log().lower(jax.ops.segment_sum(scores, rows, len(used)).reshape(self.batch_shape))

    def log_prob(self, tree: Tree | Sequence[Tree | None] | None) -> Float[Array, "*batch"]:
        """The log-probability of a tree given its sentence."""
        log_prob = self.score(tree) - numerics.finite_or_zero(self.log_partition())
        return Log().lower(numerics.clamp(log_prob, None, 0))

    def argmax(self) -> Any:
        """The best tree, or None if there is none."""
        return self._unbatched([trees[0] for trees, _ in self._trees(programs.best, lambda _: 1)])

    def top_k(self, k: int) -> tuple[list[Any], Float[Array, "k *batch"]]:
        """The `k` best trees and their log-weights, best first, padded with None and `-inf`."""
        trees, scores = zip(*self._trees(programs.best, lambda _: KBest(k).k), strict=True)
        by_rank = [self._unbatched(list(row)) for row in zip(*trees, strict=True)]
        return by_rank, jnp.asarray(np.stack(scores, 1).reshape(k, *self.batch_shape))

    def sample(self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()) -> Any:
        """Exact samples, in nested lists of `sample_shape`. None stands for no tree."""
        shape = checks.as_shape("sample_shape", sample_shape)
        keys = jax.random.split(checks.as_key(key), (len(self._sentences), int(np.prod(shape))))
        drawn = np.empty(keys.shape, object)
        for row, (trees, _) in zip(
            drawn, self._trees(programs.samples, keys.__getitem__), strict=True
        ):
            row[:] = trees
        return drawn.T.reshape(shape + self.batch_shape).tolist()

    def __repr__(self) -> str:
        what = (
            f"{len(self._sentences)} sentences" if self._is_batch else " ".join(self._sentences[0])
        )
        return f"Parse({what!r}, rules={len(self._rules.rules)})"

    def _unbatched(self, results: list[Any]) -> Any:
        return results if self._is_batch else results[0]

    def _encoded(self, sentence: Sequence[str]) -> Words:
        lexicon = self._rules.encode(self._rules.terminals(sentence), padded_size(len(sentence)))
        return Words(lexicon, np.int32(len(sentence)))  # type: ignore[arg-type]

    def _each(self, program: Callable, *arguments: Any, finish: Callable = lambda x: x) -> Any:
        """A program on each sentence in turn, so that memory does not grow with the batch."""

        def run(words: Words) -> Any:
            return finish(program(self._rules, self._log_weights, words, *arguments))

        if not self._is_batch:
            return run(self._encoded(self._sentences[0]))
        if all(map(checks.is_concrete, jax.tree.leaves((self._log_weights, arguments)))):
            results = [jax.device_get(run(self._encoded(s))) for s in self._sentences]
            return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *results)
        # A trace gets one loop for each padded size, and not one call for each sentence.
        groups = defaultdict(list)
        for row, sentence in enumerate(self._sentences):
            groups[padded_size(len(sentence))].append(row)
        encoded = (
            [self._encoded(self._sentences[row]) for row in rows] for rows in groups.values()
        )
        stacked = (jax.tree.map(lambda *leaves: np.stack(leaves), *group) for group in encoded)
        by_group = values.concatenate([lax.map(jax.checkpoint(run), group) for group in stacked])
        return values.index(by_group, np.argsort(np.concatenate([*groups.values()])))

    def _likelihoods_and_counts(self) -> tuple[Float[Array, " batch"], Float[Array, " rules"]]:
        if not checks.is_concrete(self._log_weights):
            totals, pull = jax.vjp(Parse.log_partition, self)
            return totals.ravel(), pull(jnp.ones_like(totals))[0]._log_weights
        likelihoods, counts = [], np.zeros(len(self._log_weights))
        for sentence in self._sentences:
            total, own = programs.rule_counts(
                self._rules, self._log_weights, self._encoded(sentence)
            )
            likelihoods.append(np.asarray(total))
            counts += own
        return jnp.asarray(np.stack(likelihoods)), jnp.asarray(counts, self._log_weights.dtype)

    def _trees(
        self, program: Callable, request: Callable[[int], Any]
    ) -> Iterator[tuple[list[Tree | None], np.ndarray]]:
        """For each sentence, the trees that `program` finds for its request, and their scores."""
        rules, weights = self._rules, lax.stop_gradient(self._log_weights)
        for row, sentence in enumerate(self._sentences):
            words = self._encoded(sentence)
            room = 8 * len(words.lexicon)
            while True:
                found = program(rules, weights, words, request(row), room)
                if not checks.is_concrete(found.fitted):
                    raise TypeError(
                        "trees are Python objects, so ask for them outside jit and vmap"
                    )
                if np.all(found.fitted):
                    break
                if (room := 16 * room) > 16 * LONGEST_DERIVATION:
                    raise ValueError(
                        f"a unary cycle made a tree of over {LONGEST_DERIVATION:,} nodes"
                    )
            trees = [self._tree(numbers, sentence) for numbers in np.asarray(found.rules)]
            yield trees, np.asarray(found.scores)

    def _tree(self, numbers: np.ndarray, sentence: Sequence[str]) -> Tree | None:
        if numbers[0] < 0:
            return None
        rules = (self._rules.rules[number] for number in numbers[numbers >= 0])
        return self._rules.annotation.remove(derive(rules, sentence))

    def _rule_numbers(self, tree: Tree | None, sentence: tuple[str, ...]) -> list[int]:
        """One past the last number stands for a rule that the grammar lacks."""
        rules, missing = self._rules, len(self._rules.rules)
        if not isinstance(tree, Tree | None):
            raise ValueError(
                f"expected a Tree, as from Tree.from_string; got {type(tree).__name__}"
            )
        if tree is None or tree.label != rules.start or tuple(tree.leaves()) != sentence:
            return [missing]
        terminals = iter(rules.terminals(sentence))
        tree = tree.fold(
            lambda node, children: Tree(node.label, children), lambda _: next(terminals)
        )
        return [rules.numbers.get(rule, missing) for rule in rules_of(rules.annotation.add(tree))]

    def _other_weights(self, q: Parse) -> Float[Array, " rules"]:
        if not isinstance(q, Parse) or (q._rules, q._sentences) != (self._rules, self._sentences):
            raise ValueError("q must be a parse of the same words under the same rules")
        return q._log_weights
