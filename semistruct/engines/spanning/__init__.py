"""Spanning trees, which are not rules: elimination, and Chu-Liu-Edmonds."""
