"""CKY over span scores: binary trees that pay for each labelled span (Stern et al., 2017)."""

from jaxtyping import Array, Int

from semistruct.algorithms import span_rules
from semistruct.algorithms.chart import by_width
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.derivation import choose_labels, to_chart
from semistruct.algorithms.span_rules import Recurrence, Rule, Weights
from semistruct.algorithms.sweep import Charts
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

CKY = Recurrence(
    rules=(Rule(builds=("tree",), left="tree", right="tree", gap=1),),
    leaves=("tree",),
    goal="tree",
)


def weigh(semiring: Semiring, spans: Value) -> Weights:
    """The weights of `CKY` from `spans[first, last, label]`. Labels are summed out at once."""
    return {"tree": by_width(semiring.sum(spans, 2))}


def backtrace(
    chooser: Chooser,
    spans: Value,
    weights: Weights,
    charts: Charts,
    length: Int[Array, ""],
    token: Token,
) -> Int[Array, "n n"]:
    """The labelled spans of the tree that `token` asks for."""
    size = values.length(spans)
    nodes = span_rules.backtrace(chooser, CKY, weights, charts, length, size - 1, token)
    return to_chart(nodes, choose_labels(chooser, spans, nodes), size)
