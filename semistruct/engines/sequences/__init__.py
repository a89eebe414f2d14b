"""Engines for items with one position."""
