"""Unpacking files, and naming those that cannot be read."""

import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from semistruct import corpus
from semistruct.corpus import byte_streams

TEXT = b"Ada\tB-PER\nsang\tO\n\n"


def zipped(data, names=("data",)):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return packed.getvalue()


def tarred(data, format):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w", format=format) as archive:
        (member := tarfile.TarInfo("data")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


def with_a_password(packed):
    flags = packed.index(b"PK\x01\x02") + 8
    return packed[:flags] + b"\x01" + packed[flags + 1 :]


PACKINGS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zip": zipped}


def unpacked(folder, data):
    (path := folder / "file").write_bytes(data)
    with byte_streams.opened(path) as (start, stream):
        whole = stream.read()
    assert whole.startswith(start)
    return whole


@given(st.text(max_size=400), st.lists(st.sampled_from([*PACKINGS]), max_size=3))
def test_any_packings_give_the_same_bytes(tmp_path_factory, text, packings):
    data = text.encode()
    for packing in packings:
        data = PACKINGS[packing](data)
    assert unpacked(tmp_path_factory.mktemp("packed"), data) == text.encode()


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_packed_corpus_on_standard_input(monkeypatch, packing):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(PACKINGS[packing](TEXT))))
    assert corpus.read("-")[0].tags == ["B-PER", "O"]


def test_a_zip_may_have_notes_beside_its_data(tmp_path):
    names = "a/", "a/README.md", "LICENSE", "__MACOSX/a/._data", "a/.DS_Store", "./a/data"
    assert unpacked(tmp_path, zipped(TEXT, names)) == TEXT


@pytest.mark.parametrize("packing", PACKINGS)
def test_damage_anywhere_is_named_or_harmless(tmp_path, packing):
    data, message = PACKINGS[packing](TEXT), f"this {packing} file (is damaged|must be unpacked)"
    with pytest.raises(OSError, match=message):
        unpacked(tmp_path, data[:-9])
    for at in range(10, len(data)):
        try:
            found = unpacked(tmp_path, data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :])
        except OSError as error:
            found = TEXT if packing in str(error) else error
        assert found == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            zipped(TEXT, ["50d.txt", "100d.txt"]),
            r"zip of 2 files \('50d.txt', '100d.txt'\); unpack",
        ),
        (zipped(TEXT, []), "zip with no file of data"),
        (with_a_password(zipped(TEXT)), "must be unpacked first: .* password"),
        (zipped(TEXT, ["[Content_Types].xml", "xl/workbook.xml"]), "Excel workbook; save .* CSV"),
        (zipped(TEXT, ["mimetype", "META-INF/manifest.xml"]), "OpenDocument workbook"),
        (tarred(TEXT, tarfile.GNU_FORMAT), "tar archive; unpack it"),
        (gzip.compress(tarred(TEXT, tarfile.PAX_FORMAT)), "tar archive; unpack it"),
        (zipped(b"\xba\x16\x4f\x2f\x0c\x00\x00\x00"), r"fastText model .* give the \.vec"),
        (pickle.dumps({}), "Python pickle"),
        (b"\x28\xb5\x2f\xfd", "packed with zstd"),
        (zipped(zipped(zipped(zipped(zipped(TEXT))))), "packed more than 4 times"),
    ],
    ids=range(11),
)
def test_other_files_are_named(tmp_path, data, message):
    with pytest.raises(OSError, match=message):
        unpacked(tmp_path, data)
