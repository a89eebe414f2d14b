"""Engines for items with two positions at constant offsets."""
