"""What a command read, in a line that shows a wrong reading at a glance."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

from semistruct.corpus import doubts
from semistruct.corpus.schemes import OUTSIDE, tags_to_spans
from semistruct.corpus.sentence import Sentence, Word
from semistruct.corpus.spellings import Spelling, spelling_for, spelling_of
from semistruct.metrics.sides import Side

_WORDS_SHOWN, _LONGEST_SHOWN = 5, 30
# Short sentences recur by chance, but not this share of all.
_MOSTLY_SEEN = 0.9


def of_training(
    corpora: Sequence[tuple[str, Sequence[Sentence]]], uses_tags: bool
) -> Iterator[str]:
    """A line for the training sentences and for any held out, by their names; then warnings."""
    yield from (_summary(name, sentences) for name, sentences in corpora)
    for name, sentences in corpora:
        yield from suspicions(name, sentences, uses_tags)
        if uses_tags and (reason := doubts.why_no_spans(sentences)):
            yield f"{name}: {reason}"
    known = {tuple(sentence.forms) for sentence in corpora[0][1]}
    for name, dev in corpora[1:]:
        if (seen := sum(tuple(s.forms) in known for s in dev)) >= _MOSTLY_SEEN * len(dev):
            count = f"{seen:,} of its {len(dev):,} sentences"
            yield f"{name}: {count} are in the training data, so its score says nothing of new text"


def of_scoring(names: Sequence[str], gold: Side, predicted: Side, uses_tags: bool) -> Iterator[str]:
    """A line for each side, by the names of their files; then warnings."""
    for role, name, side in zip(("gold", "predicted"), names, (gold, predicted), strict=True):
        places = "".join(f", {field}s in column {place}" for field, place in side.places.items())
        yield _summary(f"{role} ({name}{places})", side.sentences, gold.sentences)
    yield from suspicions(names[0], gold.sentences, uses_tags)


def suspicions(name: str, sentences: Sequence[Sentence], uses_tags: bool = False) -> Iterator[str]:
    """A warning for each sign that the file was misread."""
    found = chain(doubts.about_words(sentences), doubts.about_tags(sentences) if uses_tags else ())
    return (f"{name}: {doubt}" for doubt in found)


def _summary(name: str, sentences: Sequence[Sentence], gold: Sequence[Sentence] = ()) -> str:
    """How much there is of each kind of annotation, and how it starts.

    Predictions mark spans if their `gold` tags do.
    """
    words = [word for sentence in sentences for word in sentence.words]
    counts = [_count(len(sentences), "sentence"), _count(len(words), "word")]
    if tags := {word.tag for word in words} - {None}:
        counts.append(_count(len(tags), "tag"))
        if spelling := spelling_of(tag for sentence in gold or sentences for tag in sentence.tags):
            counts += _entities(sentences, spelling)
    if arcs := sum(word.head is not None for word in words):
        counts.append(_count(arcs, "arc"))
    if trees := sum(sentence.tree is not None for sentence in sentences):
        counts.append(_count(trees, "tree"))
    first = next((sentence for sentence in sentences if len(sentence)), Sentence(()))
    start = chain(
        map(_shown, islice(first.words, _WORDS_SHOWN)), ["..."] * (len(first) > _WORDS_SHOWN)
    )
    return f"{name}: {', '.join(counts)}; first: {' '.join(start)}"


def _entities(sentences: Sequence[Sentence], expected: Spelling) -> list[str]:
    rows = [sentence.tags for sentence in sentences]
    if (spelling := spelling_for(rows, expected)) is None:
        return []
    spans = (tags_to_spans([t or OUTSIDE for t in tags]) for tags in spelling.standardised(rows))
    return [_count(sum(map(len, spans)), "entity", "entities")]


def _count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def _shown(word: Word) -> str:
    """Quotes show a word or a tag that holds a space."""
    parts = [str(part) for part in (word.form, word.tag, word.head) if part is not None]
    cut = (part[:_LONGEST_SHOWN] + "..." * (len(part) > _LONGEST_SHOWN) for part in parts)
    return "/".join(repr(part) if " " in part else part for part in cut)
