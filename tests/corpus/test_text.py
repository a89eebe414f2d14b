"""Getting from bytes to lines: gzip, standard input and code pages."""

import gzip
import io
import lzma
from itertools import product

import pytest

from semistruct import corpus
from semistruct.corpus import FileError

TEXT = "Málaga\tB-LOC\nshines\tO\n\n"


@pytest.mark.parametrize("name", ["a.gz", "a"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_gzip(read, name, encoding):
    assert corpus.dumps(read(gzip.compress(TEXT.encode(encoding)), name)) == TEXT


def test_the_extension_under_gz_counts(read):
    assert read(gzip.compress(b"Ada,name\n"), "a.csv.gz")[0].tags == ["name"]


def test_a_name_in_gz_is_written_packed(read, tmp_path):
    corpus.write(tmp_path / "b.gz", read(TEXT))
    assert gzip.decompress((tmp_path / "b.gz").read_bytes()).decode() == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(TEXT.encode())[:-9], "damaged or cut short"),
        (b"\x1f\x8b" + bytes(20), "damaged or cut short"),
        (lzma.compress(TEXT.encode())[:-9], "xz file is damaged"),
    ],
    ids=range(3),
)
def test_what_cannot_be_unpacked_is_named(read, data, message):
    with pytest.raises(FileError, match=message):
        read(data)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input(monkeypatch, pack):
    stdin = io.TextIOWrapper(io.BytesIO(pack(TEXT.encode())))
    monkeypatch.setattr("sys.stdin", stdin)
    sentences = corpus.read("-")
    assert (corpus.dumps(sentences), sentences[0].path) == (TEXT, "<stdin>")
    assert not stdin.closed


@pytest.mark.parametrize(
    "words",
    [
        "Málaga",
        "Zoë met Müller in São Paulo",
        "“ l\u2019œuvre ” coûte 5 € …",
        "¿ Él está aquí , señor ?",
        "på lørdag spiser vi blåbær",
    ],
)
def test_western_text_is_read_with_a_notice(read, words):
    data = ("plain old words\n" * 3000 + words).encode("cp1252")
    with pytest.warns(UserWarning, match="a:3001: .* read as Windows-1252") as notices:
        assert read(data)[-1].forms == words.split()
    assert [notice.filename.endswith("conftest.py") for notice in notices] == [True]


def test_long_western_text_passes_the_detector(read):
    words = list(map("".join, product(["dé", "ré", "pré"], "lmnprstv", ["ite", "ons", "ent"])))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(" ".join(words).encode("latin-1"))[0].forms == words


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Αθήνα", "cp1253"),
        ("Łódź", "cp1250"),
        ("Dvořák", "cp1250"),
        ("Győr", "cp1250"),
        ("Işık", "cp1254"),  # noqa: RUF001
        ("東京", "shift_jis"),
        ("北京", "gbk"),
        ("Málaga", "mac_roman"),
        ("café", "cp850"),
    ],
)
def test_other_code_pages_need_their_name(read, words, encoding):
    data = f"{words}\tB-LOC\n".encode(encoding)
    with pytest.raises(FileError, match=r"a:1: byte 0x.. is not UTF-8 text"):
        read(data)
    assert read(data, encoding=encoding)[0].forms == [words]


@pytest.mark.parametrize("encodings", [("utf-8", "latin-1"), ("latin-1", "utf-8")])
def test_a_mixture_with_utf_8_is_refused(read, encodings):
    with pytest.raises(FileError, match="byte 0xe1 is not UTF-8 text"):
        read(b"".join(TEXT.encode(encoding) for encoding in encodings))
