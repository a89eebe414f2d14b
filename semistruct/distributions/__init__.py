"""Distributions: shapes, padding and compact structures around the recurrences."""
