"""CKY over span scores: binary trees that pay for each labelled span (Stern et al., 2017)."""

from jaxtyping import Array, Int

from semistruct.algorithms import span_backtrace
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.derivation import choose_labels, to_chart
from semistruct.algorithms.span_rules import Recurrence, Rule, Weights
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
    return {"tree": semiring.sum(spans, 2)}


def backtrace(
    chooser: Chooser,
    spans: Value,
    weights: Weights,
    items: dict[str, Value],
    length: Int[Array, ""],
    token: Token,
) -> Int[Array, "n n"]:
    """The labelled spans of the tree that `token` asks for."""
    size = values.length(spans)
    nodes = span_backtrace.backtrace(chooser, CKY, weights, items, length, size - 1, token)
    return to_chart(nodes, choose_labels(chooser, spans, nodes), size)
