"""Every score that applies to two analyses of one text, after checking that it is one text."""

import unicodedata
from collections.abc import Sequence

from semistruct.corpus import doubts
from semistruct.corpus.schemes import OUTSIDE
from semistruct.corpus.sentence import Sentence
from semistruct.corpus.spellings import Rows, in_one_scheme, spelling_of
from semistruct.corpus.tag_numbers import NO_LABEL, are_numbered
from semistruct.corpus.text import FileError
from semistruct.corpus.tree import escape
from semistruct.distributions.shared.checks import warn_caller
from semistruct.metrics import sides
from semistruct.metrics.copies import Scores, without_copies
from semistruct.metrics.scores import accuracy, attachment_scores, bracket_f1, span_f1


def evaluate(
    gold: Sequence[Sentence], predicted: Sequence[Sentence], *, check_forms: bool = True
) -> dict[str, float]:
    """By name, the percentages for each kind of annotation that both sides have.

    A kind that only repeats the gold annotation, where another does not, is left out. If the
    predictions' file has both, and was read for the gold column, the other one is scored. A warning
    tells of either.

    Raises `FileError` where the two differ in their sentences, or with `check_forms` in a word.
    """
    check_aligned(gold, predicted, check_forms)
    names = next((s._tag_names for s in (*predicted, *gold) if s._tag_names), ())
    guesses, places = sides.predictions(gold, predicted, names, is_chosen=True)
    scores, notes = scored(gold, guesses)
    for field, place in places.items():
        warn_caller(
            f"{guesses[0].path} was not read for its predicted {field}s; scored column {place}"
        )
    for note in notes:
        warn_caller(note)
    return scores


def scored(gold: Sequence[Sentence], predicted: Sequence[Sentence]) -> tuple[Scores, list[str]]:
    """The scores of two sides that have the same words, and what their reader should know."""

    def both_have(field: str) -> bool:
        words = ([word for s in side for word in s.words] for side in (gold, predicted))
        return all(any(getattr(word, field) is not None for word in side) for side in words)

    by_kind = {"tag": _tag_scores(gold, predicted)} if both_have("tag") else {}
    if both_have("head"):
        arcs = attachment_scores(gold, predicted)
        names = arcs if both_have("relation") else ("uas", "unlabelled_exact_match")
        by_kind["head"] = {name: arcs[name] for name in names}
    pairs = [(g.tree, p.tree) for g, p in zip(gold, predicted, strict=True) if g.tree]
    if any(guess for _, guess in pairs):
        truths, guesses = [truth for truth, _ in pairs], [guess for _, guess in pairs]
        by_kind["tree"] = bracket_f1(truths, guesses)._asdict()
        by_kind["tree"]["unlabelled_f1"] = bracket_f1(truths, guesses, labelled=False).f1
    scores, notes = without_copies(gold, predicted, by_kind)
    if scores.keys() & {"upos", "accuracy"} and (reason := doubts.why_no_spans(gold)):
        notes.append(f"{gold[0].path}: {reason}")
    return scores, notes


def _tag_scores(gold: Sequence[Sentence], predicted: Sequence[Sentence]) -> Scores:
    truths, guesses = _scored_tags(gold, gold), _scored_tags(gold, predicted)
    if (both := in_one_scheme(truths, guesses)) is None:
        _check_comparable(gold, predicted, truths, guesses)
        name = "accuracy" if doubts.are_unnamed_classes(gold) else "upos"
        return {name: accuracy(truths, guesses)}
    filled = [[[tag or OUTSIDE for tag in tags] for tags in side] for side in both]
    precision, recall, f1, _ = span_f1(*filled)
    return {
        "accuracy": accuracy(*both),
        "precision": precision,
        "recall": recall,
        "f1": f1,
        "strict_f1": span_f1(*filled, strict=True).f1,
    }


def _scored_tags(gold: Sequence[Sentence], side: Sequence[Sentence]) -> Rows:
    """Its tags, without the words that the gold side marks as not to be scored."""
    return [
        [
            None if tag in (None, "") or str(tag) == NO_LABEL else str(tag)
            for place, (truth, tag) in enumerate(zip(ours.tags, theirs.tags, strict=True))
            if not (str(truth) == NO_LABEL or (truth is None and place in ours._unscored))
        ]
        for ours, theirs in zip(gold, side, strict=True)
    ]


def _check_comparable(
    gold: Sequence[Sentence], predicted: Sequence[Sentence], truths: Rows, guesses: Rows
) -> None:
    """Raise `FileError` if the two sides' tags are of kinds that could never agree."""
    ours, theirs = ([tag for tags in rows for tag in tags if tag] for rows in (truths, guesses))
    if (
        ours
        and theirs
        and are_numbered(ours) != are_numbered(theirs)
        and set(ours).isdisjoint(theirs)
    ):
        numbered, other = (gold, predicted) if are_numbered(ours) else (predicted, gold)
        cause = f"these tags are numbers, but those of {other[0].path} are names; give --tag-names"
        raise FileError(numbered[0].path, numbered[0].line, cause)
    if spelling := spelling_of(ours):
        for sentence in predicted:
            for word in sentence.words:
                if word.tag and not spelling.standard(str(word.tag)):
                    kinds = f"{spelling.outside} or like {spelling.own('B-PER')}"
                    cause = f"the gold tags mark spans, but {word.tag!r} is not {kinds}"
                    raise FileError(sentence.path, word.line, cause)


def _spelling(form: str) -> str:
    return escape(unicodedata.normalize("NFC", form))


def check_aligned(gold: Sequence[Sentence], predicted: Sequence[Sentence], forms: bool) -> None:
    """Raise `FileError` where the two differ in their sentences, or with `forms` in a word."""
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
