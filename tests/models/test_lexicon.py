import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from semistruct.corpus import Sentence
from semistruct.models.lexicon import LEXICAL_FEATURES, Lexicon, held_out, tag_counts


def tagged(text):
    forms, tags = zip(*(word.split("/") for word in text.split()), strict=True)
    return Sentence.from_forms(forms).annotated("tag", [tag or None for tag in tags])


LEXICON = Lexicon(tag_counts([tagged("blog/N blog/N blog/V Bill/P Bill/P bill/N café/N odd/")]))


@pytest.mark.parametrize(
    ("form", "values"),
    [
        ("blog", ["N 2x", "V", "N 2", "Nx", "", ""]),
        ("Bill", ["P 2X", "N", "P 2", "NX", "", ""]),
        ("BILL", ["P 2X", "N", "", "NX", "", ""]),
        ("blogged", ["x", "", "", "x", "N+ged", ""]),
        ("weblog", ["x", "", "", "x", "", "N"]),
        (unicodedata.normalize("NFD", "café"), ["N 1x", "", "N 1", "Nx", "", ""]),
        ("odd", ["x", "", "", "x", "", ""]),
    ],
)
def test_a_words_entry(form, values):
    assert LEXICON.describe(form) == values
    assert len(values) == LEXICAL_FEATURES


@given(st.integers(1, 45))
def test_no_sentence_sees_its_own_tags_and_each_sees_most_others(count):
    forms = [chr(0x4E00 + number) for number in range(count)]
    lexicons = list(held_out([tagged(f"{form}/N") for form in forms]))
    for own, lexicon in zip(forms, lexicons, strict=True):
        unknown = [form for form in forms if not lexicon.describe(form)[2]]
        assert own in unknown
        assert len(unknown) < count / 10 + 1
