"""The two spellings of a word with brackets: its own, and a treebank's, such as `-LRB-`."""

from collections.abc import Iterable

from semistruct.corpus.tree import escape

# Printing a tree leaves these alone, but the Penn Treebank does not.
_OTHER_BRACKETS = {"[": "-LSB-", "]": "-RSB-", "{": "-LCB-", "}": "-RCB-"}


def in_treebank(word: str) -> str:
    """The spelling that a word shares with its printed and its treebank form."""
    return _OTHER_BRACKETS.get(word) or escape(word)


def by_spelling(words: Iterable[str]) -> dict[str, str]:
    """Each of `words`, under its `in_treebank` spelling."""
    return {in_treebank(word): word for word in words}
