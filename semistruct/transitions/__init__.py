"""Transition systems for projective dependency trees, as pure functions of one sentence."""

from semistruct.transitions.state import LEFT, REDUCE, RIGHT, SHIFT, State
from semistruct.transitions.systems import ArcEager, ArcStandard, System

__all__ = ["LEFT", "REDUCE", "RIGHT", "SHIFT", "ArcEager", "ArcStandard", "State", "System"]
