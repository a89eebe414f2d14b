import pytest

from semistruct import corpus
from semistruct.corpus import files
from semistruct.corpus.evidence import Flags


@pytest.fixture
def read(tmp_path):
    """The sentences of a file with this content."""

    def read(data, name="a", task=None, **options):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        if task is not None:
            return files.read_for(task, tmp_path / name, Flags(**options))
        return corpus.read(tmp_path / name, **options)

    return read
