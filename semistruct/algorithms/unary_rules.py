"""Pickles of a `Grammar` from the first release name this module."""

from semistruct.engines.sparse_grammars.unary_rules import UnaryRules

__all__ = ["UnaryRules"]
