"""Weighted automata: their arcs, their files, and the operations on them."""
