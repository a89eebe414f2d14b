"""Files of one sentence a line: plain words, or `word/TAG`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from semistruct.corpus.sentence import Format, Sentence, Word, check_length, check_writable
from semistruct.corpus.text import FileError, Line, split_words


@dataclass(frozen=True)
class Plain(Format):
    """Words with spaces between them."""

    name = "plain"
    holds: ClassVar[tuple[str, ...]] = ()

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

    @staticmethod
    def fits(sample: list[Line]) -> bool:
        """Whether a file that starts so is meant as this format."""
        tokens = [token for line in sample for token in split_words(line.text)]
        return sum("/" in token[1:-1] for token in tokens) > 0.6 * len(tokens)

    def _word(self, path: str, line: int, token: str) -> Word:
        form, _, tag = token.rpartition("/")
        if not (form and tag):
            raise FileError(path, line, f"expected word/TAG, found {token[:40]!r}")
        return Word(form, None if tag == "_" else tag, line=line)

    def _token(self, word: Word) -> str:
        if "/" in (word.tag or ""):
            raise ValueError(f"word/TAG text cannot hold the tag {word.tag!r}; write columns")
        return f"{word.form}/{word.tag or '_'}"
