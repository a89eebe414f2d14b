"""Scores that compare two analyses of the same text word by word."""

import unicodedata
from collections.abc import Callable, Hashable, Iterator, Sequence

from semistruct.corpus.sentence import Sentence, Word
from semistruct.corpus.text import FileError


def _labelled_arc(word: Word) -> tuple[int, str] | None:
    if word.head is None or word.relation is None:
        return None
    # As in the CoNLL 2018 shared task, `nmod:poss` counts as `nmod`.
    return word.head, word.relation.partition(":")[0]


_ANSWERS: dict[str, Callable[[Word], Hashable]] = {
    "upos": lambda word: word.tag,
    "uas": lambda word: word.head,
    "las": _labelled_arc,
}


def word_scores(gold: Sequence[Sentence], predicted: Sequence[Sentence]) -> dict[str, float]:
    """The percentages `upos`, `uas` and `las`, each only if both sides have its annotation.

    Every word with a gold answer counts, punctuation too.
    """
    pairs = list(_aligned(gold, predicted))
    scores = {}
    for name, answer in _ANSWERS.items():
        answers = [(answer(g), answer(p)) for g, p in pairs if answer(g) is not None]
        if any(guess is not None for _, guess in answers):
            scores[name] = 100 * sum(truth == guess for truth, guess in answers) / len(answers)
    return scores


def _aligned(
    gold: Sequence[Sentence], predicted: Sequence[Sentence]
) -> Iterator[tuple[Word, Word]]:
    for ours, theirs in zip(gold, predicted, strict=False):
        for truth, guess in zip(ours.words, theirs.words, strict=False):
            if len({unicodedata.normalize("NFC", word.form) for word in (truth, guess)}) > 1:
                cause = f"found {guess.form!r} where {ours.path}:{truth.line} has {truth.form!r}"
                raise FileError(theirs.path, guess.line, cause)
            yield truth, guess
        if len(ours) != len(theirs):
            cause = (
                f"this sentence has {len(theirs)} words, "
                f"but the one at {ours.path}:{ours.words[0].line} has {len(ours)}"
            )
            raise FileError(theirs.path, theirs.words[0].line, cause)
    if len(gold) != len(predicted):
        shorter, longer = sorted([gold, predicted], key=len)
        extra = longer[len(shorter)]
        cause = f"{shorter[-1].path} ends before this sentence, number {len(shorter) + 1}"
        raise FileError(extra.path, extra.words[0].line, cause)
