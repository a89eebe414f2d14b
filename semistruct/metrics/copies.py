"""Annotation that was copied from the gold side and not predicted, whose scores mean nothing."""

from collections.abc import Mapping, Sequence

from semistruct.corpus.sentence import Sentence
from semistruct.metrics import sides

Scores = dict[str, float]
_NAMES = {"tag": "tags", "head": "arcs", "tree": "brackets"}
# For each kind of annotation, the scores that are 100 only if all of it is right.
_WHOLE = {"tag": ("upos", "accuracy"), "head": ("uas", "las"), "tree": ("exact_match",)}


def without_copies(
    gold: Sequence[Sentence], predicted: Sequence[Sentence], by_kind: Mapping[str, Scores]
) -> tuple[Scores, list[str]]:
    """The scores of each kind that was predicted, and a note on each that may not have been.

    A parser passes the gold tags through, and a tagger the gold heads. So a kind that is wholly
    right is left out where another is not.
    """
    changed = set().union(*(sentence._changed for sentence in predicted))
    if changed and any(g.tree != p.tree for g, p in zip(gold, predicted, strict=True)):
        changed.add("tree")
    copied = [
        kind
        for kind, scores in by_kind.items()
        if kind not in changed and all(scores.get(name, 100) == 100 for name in _WHOLE[kind])
    ]
    are_read = gold is not predicted and any(sentence._format for sentence in predicted)
    if copied and len(copied) == len(by_kind):
        notes, copied = [_on_equal_sides(gold, predicted)] if are_read else [], []
    else:
        notes = [
            f"the {_NAMES[kind]} are the gold ones throughout, as if copied and not predicted, "
            f"so their scores are left out ({', '.join(by_kind[kind])})"
            for kind in copied
        ]
    kept = {kind: scores for kind, scores in by_kind.items() if kind not in copied}
    if are_read and not changed:
        notes += _on_half_of_the_arcs(kept.get("head", {}))
    return {name: score for scores in kept.values() for name, score in scores.items()}, notes


def _on_equal_sides(gold: Sequence[Sentence], predicted: Sequence[Sentence]) -> str:
    fact = "the predictions equal the gold annotation at every word"
    if place := sides.differing(gold, predicted):
        return f"{fact}, but the files differ in column {place}; give --tag-column {place.column}"
    return (
        f"{fact}; unless they are perfect, this is the gold file or the gold column again, "
        "so give the predictions' file, or their --predicted-column"
    )


def _on_half_of_the_arcs(scores: Scores) -> list[str]:
    halves = [("heads", "uas", "uas"), ("relations", "label_accuracy", "label_accuracy and las")]
    return [
        f"the {half} are the gold ones throughout; if they were not predicted, ignore {names}"
        for half, name, names in halves
        if scores.get(name) == 100 and scores.get("las", 100) < 100
    ]
