"""Engines for items over spans, which grow outward or split."""
