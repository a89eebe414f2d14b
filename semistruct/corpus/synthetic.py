"""Made-up sentences with tags and dependency trees, drawn from a small built-in grammar."""

import random

from semistruct.corpus.sentence import Sentence, Word

# Each alternative is its weight and its children, with a star on the head.
_RULES = {
    "S": [(6, "NP *VP"), (1, "ADV NP *VP")],
    "NP": [(5, "DET *NOUN"), (3, "DET ADJ *NOUN"), (2, "*NOUN"), (2, "*PRON"), (2, "DET *NOUN OF")],
    "VP": [(5, "*VERB NP"), (2, "*VERB"), (3, "*VERB NP PP"), (1, "*VERB PP"), (1, "*VERB NP ADV")],
    "PP": [(1, "ADP *NP")],
    "OF": [(1, "ADP:noun *NP")],
}
# Many words have two tags and "with" attaches two ways, so only context can settle them.
_LEXICON = {
    "DET": "the a every that her",
    "NOUN": "fish duck watch saw light boat cook guard train garden river stone bell map",
    "VERB": "fish duck watch saw light cook guard train like follow paint find",
    "ADJ": "old light quiet stone green fast",
    "ADV": "often today fast",
    "PRON": "they we her that",
    "ADP": "in near with like",
    "ADP:noun": "of from with",
}


def draw(count: int, seed: int, longest: int) -> list[Sentence]:
    """`count` different sentences of at most `longest` words."""
    rng = random.Random(seed)
    sentences: dict[tuple[str, ...], Sentence] = {}
    while len(sentences) < count:
        words: list[tuple[str, str]] = []
        heads: dict[int, int] = {}
        heads[_expand("S", rng, words, heads)] = 0
        if len(words) <= longest:
            sentence = Sentence(tuple(Word(*word, heads[i]) for i, word in enumerate(words, 1)))
            sentences.setdefault(tuple(sentence.forms), sentence)
    return list(sentences.values())


def _expand(
    symbol: str, rng: random.Random, words: list[tuple[str, str]], heads: dict[int, int]
) -> int:
    """Add a phrase's words and its arcs, and return the position of its head word."""
    if symbol in _LEXICON:
        words.append((rng.choice(_LEXICON[symbol].split()), symbol.partition(":")[0]))
        return len(words)
    weights, alternatives = zip(*_RULES[symbol], strict=True)
    children = rng.choices(alternatives, weights)[0].split()
    positions = [_expand(child.lstrip("*"), rng, words, heads) for child in children]
    head = positions[[child.startswith("*") for child in children].index(True)]
    heads.update({position: head for position in positions if position != head})
    return head
