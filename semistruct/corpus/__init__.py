"""Sentences and trees, the files that hold them, and schemes that write spans as tags."""

from semistruct.corpus.files import dumps, read, stream, write
from semistruct.corpus.schemes import Span, allowed_transitions, spans_to_tags, tags_to_spans
from semistruct.corpus.sentence import Sentence, Word
from semistruct.corpus.text import FileError
from semistruct.corpus.transforms import (
    binarise,
    collapse_unaries,
    expand_unaries,
    strip_function_tags,
    strip_traces,
    unbinarise,
)
from semistruct.corpus.tree import Tree

__all__ = [
    "FileError",
    "Sentence",
    "Span",
    "Tree",
    "Word",
    "allowed_transitions",
    "binarise",
    "collapse_unaries",
    "dumps",
    "expand_unaries",
    "read",
    "spans_to_tags",
    "stream",
    "strip_function_tags",
    "strip_traces",
    "tags_to_spans",
    "unbinarise",
    "write",
]
