"""Classes that stand in for words outside a lexicon. They assume no language.

Saved grammars name these classes: a change to them needs new names.
"""

from collections import Counter
from collections.abc import Container, Iterable

UNKNOWN_WORD = "<unk>"
# A class needs this many rare words to learn from.
_SMALLEST_CLASS = 10


def classes(word: str) -> list[str]:
    """The classes of a word, from its shape and last letters, narrowest first."""
    shape = "".join(
        mark
        for mark, applies in [
            ("C", word[:1].isupper()),
            ("U", any(character.isupper() for character in word[1:])),
            ("l", any(character.islower() for character in word)),
            ("9", any(character.isdigit() for character in word)),
            ("-", "-" in word),
            ("x", not any(character.isalnum() for character in word)),
        ]
        if applies
    )
    endings = [word[-size:].lower() for size in (3, 2, 1) if len(word) > size]
    narrow = [f"<unk:{shape}:{ending}>" for ending in endings if ending.isalpha()]
    return [*narrow, f"<unk:{shape}>", UNKNOWN_WORD]


def useful_classes(rare_words: Iterable[str]) -> set[str]:
    """The classes that enough of these words have, and the widest."""
    sizes = Counter(name for word in rare_words for name in classes(word))
    return {UNKNOWN_WORD, *(name for name, size in sizes.items() if size >= _SMALLEST_CLASS)}


def terminal_for(word: str, lexicon: Container[str]) -> str | None:
    """`word` if the lexicon has it, or else the narrowest of its classes that it has."""
    if word in lexicon:
        return word
    return next((name for name in classes(word) if name in lexicon), None)
