"""Decoding the words of a file of vectors, where a few may be cut inside a character.

Words arrive as UTF-8, with any byte that is not escaped as a lone surrogate. One encoding is often
given for a corpus and its vectors together, so it is used only if the words are not UTF-8.
"""

import codecs
from collections.abc import Collection, Mapping
from contextlib import suppress

from semistruct.corpus import code_pages
from semistruct.corpus.text import FileError
from semistruct.distributions.shared.checks import warn_caller

_UTF8 = "utf-8"
# With no more words than this share in an unknown encoding, the rest are worth reading.
_MOST_FOREIGN = 0.01
_WORDS_TO_JUDGE = 20_000


def as_they_would_arrive(words: Collection[str], encoding: str | None) -> set[str]:
    """How the words of a corpus look in a file that is not UTF-8, before that is known."""
    found = set()
    for word in words:
        with suppress(UnicodeError):
            found.add(word.encode(encoding or code_pages.WESTERN).decode(errors="surrogateescape"))
    return found


def decoded(path: str, lines: Mapping[str, int], encoding: str | None) -> dict[str, str]:
    """By each word as it arrived, its text. Those that have none are counted in a warning.

    Args:
        path: The file's name, for messages.
        lines: By word, where it is in the file.
        encoding: That of the words, if they turn out not to be UTF-8.
    """
    raw = {word: word.encode(errors="surrogateescape") for word in lines if not word.isascii()}
    chosen = _encoding_of(
        path, {lines[word]: data for word, data in raw.items()}, len(lines), encoding
    )
    texts, skipped = {}, []
    for word, line in lines.items():
        try:
            texts[word] = raw[word].decode(chosen) if word in raw else word
        except UnicodeError:
            skipped.append(line)
    if skipped:
        count = (
            "1 row whose word is" if len(skipped) == 1 else f"{len(skipped):,} rows whose words are"
        )
        cause = f"cut inside a character, or not {chosen.upper()}"
        warn_caller(f"{path}:{skipped[0]}: skipped {count} {cause}")
    return texts


def _encoding_of(path: str, words: Mapping[int, bytes], total: int, given: str | None) -> str:
    """The encoding of a file with `total` words, from those that are not ASCII, by their lines."""
    sound, foreign = _tally(words, _UTF8)
    if not words or sound > len(foreign):
        return _UTF8
    sample = b"\n".join([*words.values()][:_WORDS_TO_JUDGE])
    if given:
        sound, foreign = _tally(words, given)
        if sound >= len(foreign):
            return given
    elif code_pages.is_western(sample):
        notice = (
            "is not UTF-8, so the file is read as Windows-1252; if that is wrong, give --encoding"
        )
        warn_caller(f"{path}:{min(words)}: this word {notice}")
        return code_pages.WESTERN
    if len(foreign) <= _MOST_FOREIGN * total:
        return given or _UTF8
    example = code_pages.likeliest(sample) or "cp1251"
    cause = (
        f"this word is not {(given or _UTF8).upper()} text; save the file as UTF-8, or give its "
        f"encoding, such as {example}, with --encoding or vectors_encoding="
    )
    raise FileError(path, foreign[0], cause)


def _tally(words: Mapping[int, bytes], encoding: str) -> tuple[int, list[int]]:
    """How many words speak for an encoding, and the lines of those that cannot be in it.

    A word that is ASCII but for a last byte that opens a character does neither: "café" in Latin-1
    looks so.
    """
    sound, foreign, decoder = 0, [], codecs.getincrementaldecoder(encoding)
    for line, word in words.items():
        try:
            sound += not (decoder().decode(word).isascii() and word[:-1].isascii())
        except UnicodeError:
            foreign.append(line)
    return sound, foreign
