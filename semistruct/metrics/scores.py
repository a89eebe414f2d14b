"""Each measure, on two analyses of the same sentences."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence, Sized
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

from semistruct.corpus.schemes import scheme_of, tags_to_spans
from semistruct.corpus.sentence import Sentence, Word
from semistruct.corpus.spellings import in_one_scheme
from semistruct.corpus.tag_numbers import NO_LABEL
from semistruct.corpus.transforms import category, strip_traces
from semistruct.corpus.tree import WRAPPERS, Tree

S = TypeVar("S", bound=Sized)

# As in EVALB's COLLINS.prm.
_PUNCTUATION = {",", ":", "``", "''", "."}
_SAME_LABEL = {"PRT": "ADVP"}


class F1(NamedTuple):
    """Percentages over all items, and that of sentences with every item right."""

    precision: float
    recall: float
    f1: float
    exact_match: float


def accuracy(gold: Sequence[Sequence[Hashable]], predicted: Sequence[Sequence[Hashable]]) -> float:
    """The percentage of right tags. A word whose gold tag is None or -100 is left out."""
    pairs = (pair for both in _paired(gold, predicted) for pair in zip(*both, strict=True))
    return _percent_true([t == guess for t, guess in pairs if t is not None and str(t) != NO_LABEL])


def span_f1(
    gold: Sequence[Sequence[str]],
    predicted: Sequence[Sequence[str]],
    *,
    strict: bool = False,
    scheme: str | None = None,
) -> F1:
    """The F1 of labelled spans, from each sentence's tags.

    By default tags are read as conlleval reads them. If `strict`, a span counts only where it is
    well formed in `scheme`, which is by default that of `gold`. Tags may be spelt like `B_PER` or
    `PER-B`, or be labels alone, as in the IO scheme.

    >>> import semistruct as ss
    >>> gold, predicted = [["B-X", "I-X"]], [["I-X", "I-X"]]
    >>> ss.metrics.span_f1(gold, predicted).f1, ss.metrics.span_f1(gold, predicted, strict=True).f1
    (100.0, 0.0)
    """
    sides: Any = gold, predicted
    if all(isinstance(tag, str) for both in _paired(*sides) for tags in both for tag in tags):
        sides = in_one_scheme(*sides) or sides
    scheme = (scheme or scheme_of(sides[0])) if strict else None
    return _f1(
        (tags_to_spans(truth, scheme), tags_to_spans(guess, scheme))
        for truth, guess in zip(*sides, strict=True)
    )


def attachment_scores(gold: Sequence[Sentence], predicted: Sequence[Sentence]) -> dict[str, float]:
    """`uas`, `las`, `label_accuracy`, and the `exact_match` and `unlabelled_exact_match` of trees.

    As in the CoNLL 2018 shared task, punctuation counts, and `nmod:poss` is the same as `nmod`.
    """

    def relation(word: Word) -> str | None:
        return word.relation and word.relation.partition(":")[0]

    heads, labels, both = [], [], []
    for truth, guess in _paired(gold, predicted):
        pairs = [
            (g, p) for g, p in zip(truth.words, guess.words, strict=True) if g.head is not None
        ]
        heads.append([g.head == p.head for g, p in pairs])
        labels.append([relation(g) == relation(p) for g, p in pairs])
        both.append([head and label for head, label in zip(heads[-1], labels[-1], strict=True)])
    by_word = {"uas": heads, "las": both, "label_accuracy": labels}
    by_tree = {"exact_match": both, "unlabelled_exact_match": heads}
    return {
        name: _percent_true([mark for marks in rows for mark in marks])
        for name, rows in by_word.items()
    } | {name: _percent_true([all(m) for m in rows if m]) for name, rows in by_tree.items()}


def bracket_f1(
    gold: Sequence[Tree], predicted: Sequence[Tree | None], *, labelled: bool = True
) -> F1:
    """The F1 of constituents, as EVALB counts them with COLLINS.prm. None is a failed parse.

    Traces, function tags, words' tags, the outer wrapper and punctuation are left out, and `PRT`
    is `ADVP`. The gold tags say what is punctuation, so no sentence is skipped for a wrong tag.
    """
    _check_same_count(gold, predicted)

    def both(number: int, truth: Tree, guess: Tree | None) -> tuple[list, list | None]:
        tags = Sentence.from_tree(truth).tags
        if guess is not None:
            _check_same_length(number, tags, Sentence.from_tree(guess))
        before = list(accumulate((tag not in _PUNCTUATION for tag in tags), initial=0))
        found = None if guess is None else _brackets(guess, before, labelled)
        return _brackets(truth, before, labelled), found

    return _f1(both(i, *trees) for i, trees in enumerate(zip(gold, predicted, strict=True), 1))


def _brackets(tree: Tree, before: list[int], labelled: bool) -> list[tuple[str, int, int]]:
    """`before[i]` is the number of words that count before position `i`."""
    return [
        (_SAME_LABEL.get(label, label) if labelled else "", before[first], before[last + 1])
        for node, first, last in strip_traces(tree).spans()
        if not node.is_preterminal and before[first] < before[last + 1]
        if (label := category(node.label)) not in WRAPPERS
    ]


def _f1(sentences: Iterable[tuple[Sequence[Hashable], Sequence[Hashable] | None]]) -> F1:
    """A guess of None is a failure, which finds nothing and matches nothing."""
    pairs = list(sentences)
    counts = [(Counter(truth), Counter(guess)) for truth, guess in pairs]
    matches = [guess is not None and Counter(truth) == Counter(guess) for truth, guess in pairs]
    right = sum((truth & guess).total() for truth, guess in counts)
    wanted, found = (sum(pair[side].total() for pair in counts) for side in (0, 1))
    return F1(
        100 * right / max(found, 1),
        100 * right / max(wanted, 1),
        200 * right / max(wanted + found, 1),
        _percent_true(matches),
    )


def _percent_true(marks: list[bool]) -> float:
    return 100 * sum(marks) / max(len(marks), 1)


def _paired(gold: Sequence[S], predicted: Sequence[S]) -> Iterator[tuple[S, S]]:
    _check_same_count(gold, predicted)
    for number, (truth, guess) in enumerate(zip(gold, predicted, strict=True), 1):
        if isinstance(truth, str):
            raise ValueError(f"expected a list for each sentence; got the string {truth!r}")
        _check_same_length(number, truth, guess)
        yield truth, guess


def _check_same_count(gold: Sized, predicted: Sized) -> None:
    if len(gold) != len(predicted):
        raise ValueError(f"there are {len(gold)} gold sentences and {len(predicted)} predicted")


def _check_same_length(number: int, truth: Sized, guess: Sized) -> None:
    if len(truth) != len(guess):
        raise ValueError(
            f"sentence {number} has {len(truth)} gold words and {len(guess)} predicted"
        )
