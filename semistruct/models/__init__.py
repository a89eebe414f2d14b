"""Taggers and parsers that train from words alone, on one shared loop."""

from semistruct.models.base import Analysis, Model
from semistruct.models.tasks import MODELS, load, train
from semistruct.models.training import Progress

__all__ = ["MODELS", "Analysis", "Model", "Progress", "load", "train"]
