"""Signs that a file was read as something that it is not, each with its likely cause."""

import re
from collections.abc import Iterator, Sequence

from semistruct.corpus.column_names import role_beside
from semistruct.corpus.sentence import Sentence
from semistruct.corpus.spellings import spelling_of, stray_tag
from semistruct.corpus.tag_numbers import are_numbered

# With fewer words than these, a real corpus could look so by chance.
_FEW_WORDS, _SOME_WORDS, _MANY_WORDS = 2, 30, 300
_SPAN_TAG_IN_A_CELL = re.compile(r"[=|\s][BI][-_]\w")


def about_words(sentences: Sequence[Sentence]) -> Iterator[str]:
    """What is unlikely in how the text was cut into words and sentences."""
    forms = [form for sentence in sentences for form in sentence.forms]
    spaces = sum(len(form.split()) - 1 for form in forms if form.strip())
    if forms and 3 * spaces >= 2 * len(forms):
        example = max(forms[:100], key=lambda form: len(form.split()))
        yield (
            f"its words hold many spaces, as {example[:40]!r} does; if each is a sentence, give "
            "--format sentence-rows or --format plain, or another --token-column"
        )
    elif len(forms) > _FEW_WORDS and max(map(len, sentences)) == 1:
        yield (
            "every sentence is one word; if each row is a word, remove the blank lines between "
            "them or give another --sentence-column, and if each is a sentence, put spaces in it"
        )
    elif len(sentences) == 1 and len(forms) >= _MANY_WORDS:
        yield (
            f"its {len(forms):,} words are one sentence; put blank lines between sentences, "
            "or give --sentence-column"
        )


def about_tags(sentences: Sequence[Sentence]) -> Iterator[str]:
    """What is unlikely in the gold tags."""
    words = [word for sentence in sentences for word in sentence.words if word.tag is not None]
    tags = {word.tag for word in words}
    if len(words) < _FEW_WORDS:
        return
    if all(word.tag == word.form for word in words):
        yield "every tag is its own word; give another --tag-column or --token-column"
    elif len(words) >= _SOME_WORDS and len(tags) > max(
        len({w.form for w in words}), len(words) / 3
    ):
        yield "it has more tags than different words; are --tag-column and --token-column swapped?"
    elif len(words) >= _SOME_WORDS and len(tags) > 0.6 * len(words):
        yield f"{len(words):,} words have {len(tags):,} different tags; give another --tag-column"
    elif len(tags) == 1:
        yield f"every tag is {words[0].tag!r}; if others are elsewhere, give --tag-column"
    elif all(word.tag in word.features for word in words):
        yield "every tag is among its word's features; take its column out of --feature-columns"


def are_unnamed_classes(sentences: Sequence[Sentence]) -> bool:
    """Whether the tags are numbers, and the name of their column does not say parts of speech."""
    found = next((s._format.tag_place for s in sentences if s._format), None)
    is_pos = found is not None and role_beside(found.name) == "pos"
    return not is_pos and are_numbered(tag for sentence in sentences for tag in sentence.tags)


def why_no_spans(sentences: Sequence[Sentence]) -> str | None:
    """Why tags that may well be meant for spans cannot be read so."""
    if are_unnamed_classes(sentences):
        return (
            "the tags are numbers, so there is no F1; if they mark spans, name them from 0, "
            "as in --tag-names O,B-PER,I-PER"
        )
    tags = [str(tag) for sentence in sentences for tag in sentence.tags if tag is not None]
    if spelling_of(tags):
        return None
    if stray := stray_tag(tags):
        return f"most tags mark spans, but {stray[:40]!r} does not, so there is no F1"
    if mixed := next(filter(_SPAN_TAG_IN_A_CELL.search, dict.fromkeys(tags)), None):
        return f"a tag such as {mixed[:40]!r} has more in it than a span's tag, so there is no F1"
    return None
