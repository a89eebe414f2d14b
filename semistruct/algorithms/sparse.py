"""Pickles of a `Grammar` from the first release name this module."""

from semistruct.engines.sparse_grammars.matrices import SparseMatrix

__all__ = ["SparseMatrix"]
