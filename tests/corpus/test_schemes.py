from itertools import pairwise, product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from semistruct import corpus
from semistruct.corpus.schemes import scheme_of

PREFIXES = {"IOB1": "BI", "BIO": "BI", "IOBES": "BIES", "IOE1": "IE", "IOE2": "IE"}
PREFIXES |= {"BMES": "BMES", "BMEWO": "BMEW"}
SPANS = [("X", 0, 1), ("X", 2, 2), ("Y-z", 3, 5)]


@pytest.mark.parametrize(
    ("scheme", "prefixes"),
    [
        ("IOB1", "IIBIIIO"),
        ("BIO", "BIBBIIO"),
        ("IOBES", "BESBIEO"),
        ("IOE1", "IEIIIIO"),
        ("IOE2", "IEEIIEO"),
        ("BMES", "BESBMEO"),
        ("BMEWO", "BEWBMEO"),
    ],
)
def test_an_example(scheme, prefixes):
    tags = corpus.spans_to_tags(SPANS, 7, scheme)
    assert "".join(tag[0] for tag in tags) == prefixes
    assert corpus.tags_to_spans(tags) == SPANS
    assert scheme_of([tags]) == scheme


@pytest.mark.parametrize("name", ["BIOUL", "BILOU", "biluo", "BIOES"])
def test_a_scheme_has_its_letters_in_any_order(name):
    assert corpus.tags_to_spans(["B-X", "L-X", "U-Y", "B-Z"], name) == [("X", 0, 1), ("Y", 2, 2)]


@pytest.mark.parametrize("scheme", PREFIXES)
@pytest.mark.parametrize("placeholder", ["<pad>", "[CLS]", "PAD", "-100", ""])
def test_a_placeholder_is_allowed_nowhere(scheme, placeholder):
    tags = ["O", *(f"{prefix}-X" for prefix in PREFIXES[scheme])]
    moves, start, end = corpus.allowed_transitions([placeholder, *tags], scheme)
    assert not any([*moves[0], *moves[:, 0], start[0], end[0]])
    rest = [mask.tolist() for mask in (moves[1:, 1:], start[1:], end[1:])]
    assert rest == [mask.tolist() for mask in corpus.allowed_transitions(tags, scheme)]


@pytest.mark.parametrize("scheme", PREFIXES)
@given(st.lists(st.tuples(st.sampled_from(["X", "Y", "", None]), st.integers(1, 3))))
def test_spans_round_trip(scheme, runs):
    spans, length = [], 0
    for label, size in runs:
        spans += [] if label is None else [(label, length, length + size - 1)]
        length += size
    tags = corpus.spans_to_tags(spans, length, scheme)
    assert corpus.tags_to_spans(tags) == corpus.tags_to_spans(tags, scheme) == spans


@pytest.mark.parametrize("scheme", PREFIXES)
def test_the_masks_allow_just_what_the_scheme_writes(scheme):
    tags = ["O", *(f"{prefix}-{label}" for prefix in PREFIXES[scheme] for label in "XY")]
    moves, start, end = corpus.allowed_transitions(tags, scheme)
    for path in product(range(len(tags)), repeat=3):
        named = [tags[number] for number in path]
        is_allowed = start[path[0]] and end[path[-1]] and all(moves[m] for m in pairwise(path))
        assert is_allowed == (corpus.spans_to_tags(corpus.tags_to_spans(named), 3, scheme) == named)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: corpus.tags_to_spans(["NOUN"]), "expected O or a tag such as B-PER; got 'NOUN'"),
        (lambda: corpus.spans_to_tags([("X", 0, 1), ("Y", 1, 1)], 2), "overlaps"),
        (lambda: corpus.spans_to_tags([("X", 0, 2)], 2), "does not lie within 2 words"),
        (lambda: corpus.spans_to_tags([], 2, "IO"), "scheme must be one of"),
        (lambda: corpus.allowed_transitions(["S-X"]), "is the scheme IOBES"),
        (lambda: corpus.allowed_transitions(["O", "B_X"]), "such as B-PER; got 'B_X'"),
        (lambda: corpus.allowed_transitions(["<pad>"]), "such as B-PER among the tags"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
