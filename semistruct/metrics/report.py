"""Every score that applies to two analyses of one text, after checking that it is one text."""

import unicodedata
from collections.abc import Sequence

from semistruct.corpus.schemes import OUTSIDE, are_span_tags, is_span_tag
from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import FileError
from semistruct.corpus.tree import escape
from semistruct.metrics.scores import accuracy, attachment_scores, bracket_f1, span_f1


def evaluate(
    gold: Sequence[Sentence], predicted: Sequence[Sentence], *, check_forms: bool = True
) -> dict[str, float]:
    """By name, the percentages for each kind of annotation that both sides have.

    Raises `FileError` where the two differ in their sentences, or with `check_forms` in a word.
    """
    _check_aligned(gold, predicted, check_forms)

    def both_have(field: str) -> bool:
        sides = ([word for s in side for word in s.words] for side in (gold, predicted))
        return all(any(getattr(word, field) is not None for word in side) for side in sides)

    scores = _tag_scores(gold, predicted) if both_have("tag") else {}
    if both_have("head"):
        arcs = attachment_scores(gold, predicted)
        names = arcs if both_have("relation") else ("uas", "unlabelled_exact_match")
        scores |= {name: arcs[name] for name in names}
    pairs = [(g.tree, p.tree) for g, p in zip(gold, predicted, strict=True) if g.tree]
    if any(guess for _, guess in pairs):
        truths, guesses = [truth for truth, _ in pairs], [guess for _, guess in pairs]
        scores |= bracket_f1(truths, guesses)._asdict()
        scores["unlabelled_f1"] = bracket_f1(truths, guesses, labelled=False).f1
    return scores


def _tag_scores(gold: Sequence[Sentence], predicted: Sequence[Sentence]) -> dict[str, float]:
    right = accuracy([s.tags for s in gold], [s.tags for s in predicted])
    if not are_span_tags(tag for sentence in gold for tag in sentence.tags):
        return {"upos": right}
    for sentence in predicted:
        for word in sentence.words:
            if not is_span_tag(word.tag or OUTSIDE):
                cause = f"the gold tags mark spans, but {word.tag!r} is not O or like B-PER"
                raise FileError(sentence.path, word.line, cause)
    truths, guesses = ([[t or OUTSIDE for t in s.tags] for s in side] for side in (gold, predicted))
    precision, recall, f1, _ = span_f1(truths, guesses)
    strict = span_f1(truths, guesses, strict=True).f1
    return {
        "accuracy": right,
        "precision": precision,
        "recall": recall,
        "f1": f1,
        "strict_f1": strict,
    }


def _spelling(form: str) -> str:
    return escape(unicodedata.normalize("NFC", form))


def _check_aligned(gold: Sequence[Sentence], predicted: Sequence[Sentence], forms: bool) -> None:
    for ours, theirs in zip(gold, predicted, strict=False):
        for truth, guess in zip(ours.words, theirs.words, strict=False):
            if (
                forms
                and truth.form != guess.form
                and _spelling(truth.form) != _spelling(guess.form)
            ):
                cause = f"found {guess.form!r} where {ours.path}:{truth.line} has {truth.form!r}"
                raise FileError(theirs.path, guess.line, cause)
        if len(ours) != len(theirs):
            cause = (
                f"this sentence has {len(theirs)} words, "
                f"but the one at {ours.path}:{ours.line} has {len(ours)}"
            )
            raise FileError(theirs.path, theirs.line, cause)
    if len(gold) != len(predicted):
        shorter, longer = sorted([gold, predicted], key=len)
        extra, other = longer[len(shorter)], shorter[-1].path if shorter else "the other side"
        cause = f"{other} ends before this sentence, number {len(shorter) + 1}"
        raise FileError(extra.path, extra.line, cause)
