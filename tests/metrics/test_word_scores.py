import pytest

from semistruct.corpus.sentence import Sentence, Word
from semistruct.corpus.text import FileError
from semistruct.metrics.word_scores import word_scores


def sentence(path, *words):
    return Sentence(tuple(Word(*word, line=line) for line, word in enumerate(words, 1)), path)


GOLD = sentence(
    "gold",
    ("a", "X", 2, "nmod:poss"),
    ("b", "Y", 0, "root"),
    ("c", "X", 2, "obj"),
    ("d", "X", 2, "obj"),
)


def test_percentages():
    guess = sentence(
        "guess",
        ("a", "X", 2, "nmod"),
        ("b", "X", 0, "root"),
        ("c", "Y", 2, "obl"),
        ("d", None, 1, "obj"),
    )
    assert word_scores([GOLD], [guess]) == {"upos": 25, "uas": 75, "las": 50}


def test_only_scores_that_apply_are_given():
    tags_only = sentence("guess", *((form, "X") for form in "abcd"))
    assert word_scores([GOLD], [tags_only]) == word_scores([tags_only], [GOLD]) == {"upos": 75}


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["abxd"], "guess:3: found 'x' where gold:3 has 'c'"),
        (["abc"], "guess:1: this sentence has 3 words, but the one at gold:1 has 4"),
        (["abcd", "e"], "guess:1: gold ends before this sentence, number 2"),
    ],
)
def test_different_text_is_reported_where_it_differs(texts, message):
    with pytest.raises(FileError, match=message):
        word_scores([GOLD], [sentence("guess", *((form,) for form in text)) for text in texts])
