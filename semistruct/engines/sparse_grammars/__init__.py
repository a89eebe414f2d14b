"""CKY for symbolic grammars, whose rules are sparse matrices."""
