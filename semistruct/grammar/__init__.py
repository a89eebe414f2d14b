"""Symbolic context-free grammars: their text, their estimation, and parsing with them."""
