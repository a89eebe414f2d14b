"""Whether bytes that are not UTF-8 are plainly Western text.

Any bytes decode in most code pages. A detector tells them apart by letter frequencies, which a few
words do not have. So the words must first be spelled as a Western language spells them.
"""

import re

# It has all of Latin-1's printable characters, at the same bytes.
WESTERN = "windows-1252"

_ALPHABETS = {
    "Catalan and Italian": "àçèéìíïòóùúü",
    "Dutch and German": "äèéëïöüß",
    "French": "àâæçèéêëîïôœùûüÿ",
    "Icelandic": "áæðéíóöúýþ",
    "Portuguese": "àáâãçéêíóôõúü",
    "Scandinavian and Finnish": "äåæéöøü",
    "Spanish": "áéíñóúü",
}
_LETTER = "[A-Za-zÀ-ÖØ-öø-ÿŒœŸ]"
_MARKS = r"[‘’‚“”„«»‹›–—…•·´¡¿€£¥¢§¶©®™°±×÷¼½¾ªº²³µ†‰\xa0\xad]"  # noqa: RUF001
# Where another code page's letters land when they are read as Western ones.
_MISPLACED = re.compile(
    "|".join(
        [
            "[À-ÖØ-öø-ÿ]{3}|^[À-ÖØ-öø-ÿ]{2}$|^[^àáåèéíóôøÀÁÅÈÉÍÓÔØ]$",
            "[a-zß-ÿ][À-ÖØ-Þ]",
            "(?i:[ìù][a-z]|è[aeiouy]|^è[^rs]|õ(?!e)|œ(?![eilu])|.þ|^[ðý]|..[âæîý]$)",
            "(?i:ç[b-df-hj-np-tv-z]|(?<![çflmhs])ã(?![eos]))",
        ]
    )
)
_MISPLACED_MARK = re.compile(
    rf"[£¥¼½¾±ªº²³]{_LETTER}|{_LETTER}[£¥¼½¾±‚„]|{_LETTER}{{3}}[ªº²³]"  # noqa: RUF001
    rf"|{_LETTER}[¡¿¢§¶©®°×÷†‰\xa0][a-z]|[¢-¾]{{3}}"  # noqa: RUF001
)
# A long text has a few foreign names and stray symbols.
_MOST_ODD = 0.05
_FEWEST_WORDS_TO_DETECT = 50


def is_western(data: bytes) -> bool:
    """Whether `data` is spelled as Western text in Windows-1252, and the detector allows that."""
    words = _words(data)
    accented = [word.decode(WESTERN, "replace") for word in words if not word.isascii()]
    if sum(not _is_western_word(word) for word in accented) > _MOST_ODD * len(accented):
        return False
    candidates = _detected(words)
    return candidates is None or "cp1252" in candidates


def likeliest(data: bytes) -> str | None:
    """The detector's choice of another code page, if `data` has enough words for one."""
    return next((name for name in _detected(_words(data)) or () if name != "cp1252"), None)


def _words(data: bytes) -> list[bytes]:
    """Without repeats, since a column of tags would swamp the letter frequencies."""
    return list(dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", data)))


def _detected(words: list[bytes]) -> list[str] | None:
    """The code pages that fit, best first, or None if there are too few words to tell."""
    if sum(not word.isascii() for word in words) < _FEWEST_WORDS_TO_DETECT:
        return None
    from charset_normalizer import from_bytes

    return [name for match in from_bytes(b" ".join(words)) for name in match.could_be_from_charset]


def _is_western_word(word: str) -> bool:
    parts = [part for part in re.split(_MARKS, word) if not part.isascii()]
    return not _MISPLACED_MARK.search(word) and all(map(_is_spelled_so, parts))


def _is_spelled_so(letters: str) -> bool:
    accents = {letter for letter in letters.lower() if not letter.isascii()}
    has_alphabet = any(accents <= set(alphabet) for alphabet in _ALPHABETS.values())
    return has_alphabet and not _MISPLACED.search(letters)
