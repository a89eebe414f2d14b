"""Scores of predictions against gold annotation, in percent."""

from semistruct.metrics.report import evaluate
from semistruct.metrics.scores import F1, accuracy, attachment_scores, bracket_f1, span_f1

__all__ = ["F1", "accuracy", "attachment_scores", "bracket_f1", "evaluate", "span_f1"]
