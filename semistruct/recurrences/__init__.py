"""The rules of each built-in structure."""
