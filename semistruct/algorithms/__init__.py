"""Recurrences, as pure functions of a semiring and one example's arrays, and their drivers."""
