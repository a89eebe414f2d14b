import bz2
import gzip
import lzma
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from semistruct.corpus import FileError
from semistruct.models import word_vectors
from semistruct.models.word_vectors import read_vectors

ROWS = "the 1 -1\n#1 -1.0 1e0\n"
RUSSIAN = ["в", "привет", "мир", "the"]

pytestmark = pytest.mark.filterwarnings("error")


def as_text(words, numbers=None):
    numbers = [[i + 0.5, -1.5] for i in range(len(words))] if numbers is None else numbers
    rows = zip(words, numbers, strict=True)
    return b"".join(word + b" " + " ".join(map(str, row)).encode() + b"\n" for word, row in rows)


def as_binary(words, numbers=None, ending=b"\n"):
    """word2vec ends each row with a newline, and gensim with nothing."""
    numbers = [[i + 0.5, -1.5] for i in range(len(words))] if numbers is None else numbers
    packed = (struct.pack(f"<{len(row)}f", *row) for row in numbers)
    rows = (word + b" " + row + ending for word, row in zip(words, packed, strict=True))
    return b"%d %d\n" % (len(words), len(numbers[0])) + b"".join(rows)


both_formats = pytest.mark.parametrize("write", [as_text, as_binary])


def read(folder, data, forms=(), encoding=None):
    (path := folder / "vectors").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_vectors(path, forms, encoding)


@pytest.mark.parametrize(
    "data",
    [
        ROWS,
        f"2 2\n{ROWS}",
        f"2 2\n{ROWS}".replace("\n", " \n"),
        f"\ufeff{ROWS}\n".replace("\n", "\r\n"),
        ROWS.replace(" ", "\t"),
        ROWS + "the 5 5\n 7 7",
        ROWS.replace("\n", "\r") + "\x1a",
        ROWS.encode("utf-16"),
        ROWS.encode("utf-32"),
        gzip.compress(ROWS.encode()),
        bz2.compress(ROWS.encode()),
        as_binary([b"the", b"#1"], [[1, -1], [-1, 1]]),
        lzma.compress(as_binary([b"the", b"#1"], [[0.1, -0.1], [-0.1, 0.1]], b"")),
    ],
    ids=range(13),
)
def test_formats(tmp_path, data):
    words, table = read(tmp_path, data)
    assert (words, table.tolist()) == (["the", "#1"], [[0, 0], [1, -1], [-1, 1]])


@given(st.lists(st.text("a1.\u00a0\u0085\u2028é", min_size=1), min_size=2, unique=True), st.data())
def test_any_words_keep_their_vectors(tmp_path_factory, words, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    numbers = rng.normal(3, data.draw(st.sampled_from([0.1, 1e20])), (len(words), 3))
    text = "".join(
        f"{w} {' '.join(map(str, row))}\n" for w, row in zip(words, numbers, strict=True)
    )
    found = read(tmp_path_factory.mktemp("vectors"), text)
    centred = numbers - numbers.mean(0)
    assert found.words == words
    assert_allclose(found.table[1:], centred / centred.std(), atol=5e-3)


def test_words_with_spaces(tmp_path):
    assert read(tmp_path, f"{ROWS}. . . 0 1\nat a@b.c 1 0\n").words[2:] == [". . .", "at a@b.c"]


@pytest.mark.parametrize("header", ["", "3 2\n"])
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("word", ["route 66", "new york", "web 2.0", "1 000", "to infinity", "\t"])
def test_a_phrase_or_a_tab_may_stand_in_any_row(tmp_path, word, place, header):
    words = ["the", "7"]
    words.insert(place, word)
    numbers = [[0.125, -0.375], [0.25, 0.125], [-0.375, 0.25]]
    found = read(tmp_path, header.encode() + as_text([w.encode() for w in words], numbers))
    assert found.words == words
    assert_allclose(found.table[1:], numbers / np.std(numbers), atol=1e-3)


def test_a_tab_settles_where_a_phrase_ends(tmp_path):
    assert read(tmp_path, "formula 1\t1 -1\nthe\t-1 1\n").words == ["formula 1", "the"]


@given(
    st.lists(
        st.from_regex(r"[a6é]{1,4}( [a6é]{1,4}){0,2}", fullmatch=True), min_size=2, unique=True
    ),
    st.sampled_from([b"", b"\n"]),
    st.integers(0, 99),
)
def test_binary_rows_keep_their_vectors(tmp_path_factory, words, ending, seed):
    numbers = np.random.default_rng(seed).normal(size=(len(words), 20))
    data = as_binary([word.encode() for word in words], numbers, ending)
    found, centred = read(tmp_path_factory.mktemp("vectors"), data), numbers - numbers.mean(0)
    assert found.words == words
    assert_allclose(found.table[1:], centred / centred.std(), atol=5e-3)


@both_formats
@pytest.mark.parametrize("cut", ["привет".encode()[:-1], b"caf\xc3", "語".encode()[:-1]])
def test_a_word_that_is_cut_inside_a_character_is_skipped_and_counted(tmp_path, write, cut):
    with pytest.warns(UserWarning, match="vectors:1: skipped 2 rows whose words are cut") as caught:
        words, table = read(tmp_path, write([cut, b"the", b"cat", b"x" + cut]))
    assert (words, table[1, 0] < 0 < table[2, 0], len(caught)) == (["the", "cat"], True, 1)


@both_formats
@pytest.mark.parametrize(
    ("actual", "given"),
    [("cp1251", "cp1251"), ("gbk", "gbk"), ("utf-8", "cp1251"), ("utf-8", "utf-16")],
)
def test_an_encoding_is_used_unless_the_words_are_utf8(tmp_path, monkeypatch, write, actual, given):
    data = write([word.encode(actual) for word in RUSSIAN])
    assert read(tmp_path, data, encoding=given).words == RUSSIAN
    monkeypatch.setattr(word_vectors, "MOST_WORDS", 1)
    assert read(tmp_path, data, [RUSSIAN[2].upper()], given).words == RUSSIAN[:3:2]


def test_a_cut_word_does_not_turn_utf8_into_the_corpus_encoding(tmp_path):
    data = as_text([b"\xd0", *(word.encode() for word in RUSSIAN)])
    with pytest.warns(UserWarning, match="skipped 1 row"):
        assert read(tmp_path, data, encoding="cp1251").words == RUSSIAN


def test_encodings_that_need_no_name_or_have_no_mark(tmp_path):
    with pytest.warns(UserWarning, match="vectors:2: .* read as Windows-1252"):
        assert read(tmp_path, as_text([b"the", b"caf\xe9"])).words == ["the", "café"]
    assert read(tmp_path, ROWS.encode("utf-16-be"), encoding="utf-16-be").words == ["the", "#1"]
    with pytest.raises(FileError, match="unknown encoding: cp0"):
        read(tmp_path, ROWS, encoding="cp0")


def test_later_words_are_kept_if_the_corpus_has_them(tmp_path, monkeypatch):
    monkeypatch.setattr(word_vectors, "MOST_WORDS", 2)
    assert read(tmp_path, f"{ROWS}rare 0 1\noslo 1 0\n", ["Oslo"]).words == ["the", "#1", "oslo"]


def test_a_file_that_was_cut_short_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="its header says 2,000,000 words, but it has 2"):
        assert len(read(tmp_path, f"2000000 2\n{ROWS}").words) == 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (f"{ROWS}cat 1\n", "vectors:3: expected a word and 2 numbers, as line 1 has; found 1"),
        (f"3 2\n{ROWS}\ncat 1 2 3\n", "vectors:5: .* as the header says; found 3"),
        (f"{ROWS}cat 1 2,5\n", "vectors:3: expected a finite number, found '2,5'"),
        (f"{ROWS}cat nan 1\n", "vectors:3: expected a finite number, found 'nan'"),
        (f"{ROWS}cat 1 1e99\n", "vectors:3: expected a finite number, found '1e99'"),
        ("words\n", "vectors:1: expected a word and its numbers"),
        ("0 300\n", "vectors: has no word vectors"),
        (f"{ROWS}cat 0.1 0.2 0.3\n", "vectors:3: .* 2 numbers, as line 1 has; found 3"),
        (f"cat 1\n{ROWS}", "vectors:1: .* 2 numbers, as line 2 has; found 1"),
        ("the 0,5 1,5\n", "vectors:1: expected a finite number, found '0,5'"),
        ("2 0\n", "vectors:1: this header says that the vectors have no numbers"),
        (as_text([w.encode("cp1251") for w in RUSSIAN]), "vectors:2: .* give its encoding"),
        (as_binary([b"the", b"cat"])[:-3], "binary format, row 2 is cut short"),
        (as_binary([b"the"], [[1, np.nan]]), "binary format, row 1 holds nan"),
        (b"1 4\nthe " + np.float64([0.3, 0.7, 1, 1]).tobytes(), "is not in float32"),
        (struct.pack("<3i", 793712314, 12, 300), r"is a fastText model .*\.vec"),
        (struct.pack("<3i", 300, 5, 5), "is neither text nor word2vec's binary format"),
    ],
    ids=range(17),
)
def test_faults_are_named(tmp_path, data, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, data)
