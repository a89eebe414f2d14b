"""Files of one sentence a line: plain words, or `word/TAG`."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from semistruct.corpus.evidence import Fit
from semistruct.corpus.sentence import Format, Sentence, Word, check_length, check_writable
from semistruct.corpus.tag_shapes import are_known_tags, look_like_tags
from semistruct.corpus.text import FileError, Line, split_words

# Prose does not have a slash in so many words running.
_FEWEST_WORDS = 4


@dataclass(frozen=True)
class Plain(Format):
    """Words with spaces between them."""

    name = "plain"
    holds: ClassVar[tuple[str, ...]] = ()
    description = "plain text, a sentence a line"

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`."""
        for line in lines:
            if not line.is_blank:
                words = [self._word(path, line.number, token) for token in split_words(line.text)]
                check_length(path, words, longest, "put each sentence on a line of its own")
                yield Sentence(tuple(words), path=path, _format=self)

    def text(self, sentence: Sentence) -> str:
        """See `Format.text`."""
        tokens = list(map(self._token, sentence.words))
        check_writable(sentence, tokens, " \t")
        return " ".join(tokens) + "\n"

    def _word(self, path: str, line: int, token: str) -> Word:
        return Word(token, line=line)

    def _token(self, word: Word) -> str:
        return word.form


@dataclass(frozen=True)
class Tagged(Plain):
    """Each word is followed by a slash and its tag, which is `_` if it has none."""

    name = "tagged"
    holds = ("tag",)
    description = "word/TAG text, a sentence a line"

    @staticmethod
    def fit(sample: list[Line], known: Collection[str] = ()) -> Fit:
        """How well a file that starts so fits this format. Dates and links have slashes too."""
        tokens = [token for line in sample for token in split_words(line.text)]
        pairs = [token.rpartition("/")[::2] for token in tokens if "/" in token[1:-1]]
        if len(pairs) <= 0.6 * len(tokens):
            return Fit.NO
        tags = [tag for _, tag in pairs]
        if are_known_tags(tags, known) or are_known_tags([t.upper() for t in tags if t[2:]]):
            return Fit.CERTAIN
        worded = [f for f, _ in pairs if any(map(str.isalpha, f)) and "://" not in f + "/"]
        if len(worded) >= _FEWEST_WORDS or set(tags) == {"_"}:
            return Fit.CERTAIN
        is_tagged = (len(worded) > 0 and len(tags) > 1) or look_like_tags(tags)
        return Fit.LIKELY if is_tagged and (worded or len(tags[0]) > 1) else Fit.POSSIBLE

    def _word(self, path: str, line: int, token: str) -> Word:
        form, _, tag = token.rpartition("/")
        if not (form and tag):
            raise FileError(path, line, f"expected word/TAG, found {token[:40]!r}")
        return Word(form, None if tag == "_" else tag, line=line)

    def _token(self, word: Word) -> str:
        if "/" in (word.tag or ""):
            raise ValueError(f"word/TAG text cannot hold the tag {word.tag!r}; write columns")
        return f"{word.form}/{word.tag or '_'}"
