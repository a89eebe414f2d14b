"""Graphs that are given as arrays of arcs: the order of their states, and their closure."""
