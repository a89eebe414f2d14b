"""Pickles of a `Grammar` from the first release name this module."""

from semistruct.engines.sparse_grammars.cky import SparseGrammar

__all__ = ["SparseGrammar"]
