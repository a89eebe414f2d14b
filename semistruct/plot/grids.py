"""Marginals as shaded cells, under the best structure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from semistruct.corpus.drawing import CHARACTER, text_width
from semistruct.corpus.text import printable
from semistruct.distributions.affine_alignment import AffineAlignmentCRF
from semistruct.distributions.alignment import AlignmentCRF
from semistruct.distributions.ctc import CTC
from semistruct.distributions.derivations import Derivations
from semistruct.distributions.hmm import HMM
from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.distributions.low_rank_pcfg import LowRankPCFG
from semistruct.distributions.pcfg import PCFG
from semistruct.distributions.tree import TreeCRF
from semistruct.grammar.parse import Parse
from semistruct.plot import canvas, inputs, rules
from semistruct.plot.inputs import Example, Names


def lattice(
    dist: LinearChainCRF | HMM | CTC,
    words: Names = None,
    tags: Names = None,
    *,
    example: Example = None,
    ax: Axes | None = None,
) -> Axes:
    """Each tag's probability at each word, and the best path.

    Args:
        dist: A chain, an HMM, or CTC, whose words are frames and whose tags are symbols.
        words: A name for each position.
        tags: A name for each tag.
        example: Which example of a batch to show.
        ax: Where to draw.
    """
    inputs.check_kind("lattice", dist, LinearChainCRF, HMM, CTC)
    marginals, best = inputs.one_example(dist, example)
    kept = np.flatnonzero(best >= 0)
    columns = inputs.names("words", words, kept[-1] + 1, len(best))
    rows = inputs.names("tags", tags, marginals.shape[1])
    ax, font = canvas.heat_map(marginals[: len(columns)].T, rows, columns, ax)
    canvas.trace(ax, kept, best[kept], font)
    return ax


def alignment(
    dist: AlignmentCRF | AffineAlignmentCRF,
    source: Names = None,
    target: Names = None,
    *,
    example: Example = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability that the path visits each cell, and the best path.

    Args:
        dist: The alignments. The first row and column have taken no item yet.
        source: A name for each item down the side. A string stands for its letters.
        target: The same, along the bottom.
        example: Which example of a batch to show.
        ax: Where to draw.
    """
    inputs.check_kind("alignment", dist, AlignmentCRF, AffineAlignmentCRF)
    is_local = isinstance(dist, AffineAlignmentCRF) and dist.local
    marginals, best = inputs.one_example(dist, example, may_be_empty=is_local)
    path, index = np.argwhere(best >= 0), inputs.position(dist.batch_shape, example)
    corner = [int(np.broadcast_to(end, dist.batch_shape)[index]) for end in dist._corner()]
    path = np.concatenate([path[:1] - 1 if is_local else [[0, 0]], path])
    rows, columns = (
        ["", *inputs.names(what, None if items is None else list(items), count, size - 1)]
        for what, items, count, size in zip(
            ("source", "target"), (source, target), corner, best.shape, strict=True
        )
    )
    visits = marginals.sum(-1)[: len(rows), : len(columns)]
    visits[0, 0] = not is_local
    ax, font = canvas.heat_map(visits, rows, columns, ax)
    canvas.trace(ax, [*path[:, 1]], [*path[:, 0]], font)
    return ax


def chart(
    dist: TreeCRF | PCFG | LowRankPCFG | Parse | Derivations,
    words: Names = None,
    labels: Names = None,
    *,
    item: str | None = None,
    example: Example = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability of a constituent over each span, with those of the best tree outlined.

    Args:
        dist: The trees. For a grammar's `Parse`, a span's shade is its expected number of nodes,
            up to 1, and the words and labels are its own. For a recurrence's distribution, a cell
            is an entry of an item, and its shade how often that is expected to be used.
        words: A name for each position. A span runs from its row's word to its column's.
        labels: A name for each label, to write in the best tree's cells.
        item: Which of a recurrence's items to show. By default it is the goal's.
        example: Which example of a batch to show.
        ax: Where to draw.
    """
    inputs.check_kind("chart", dist, TreeCRF, PCFG, LowRankPCFG, Parse, Derivations)
    if isinstance(dist, Derivations):
        return rules.item_chart(dist, item, example, ax)
    if isinstance(dist, Parse):
        marginals, spans, own_words = _of_parse(dist, example)
        words = own_words if words is None else words
    else:
        marginals, best = inputs.one_example(dist, example)
        known = inputs.names("labels", labels, marginals.shape[-1])
        spans = {
            (i, j): known[best[i, j]] if labels is not None else ""
            for i, j in np.argwhere(best >= 0)
        }
    size = max(last for _, last in spans) + 1
    names = inputs.names("words", words, size, len(marginals))
    shades = np.where(np.tri(size, dtype=bool).T, marginals.sum(-1)[:size, :size], np.nan)
    # In font sizes, for labels at seven tenths of the size.
    cell = max(2, 0.7 * CHARACTER * max(map(text_width, spans.values())) + 0.6)
    fitting = canvas.FONT if ax is None else canvas.room(ax)[0] / size / cell
    ax, font = canvas.heat_map(shades, names, names, ax, cell)
    size_of_label = 0.7 * min(font, fitting)
    for (first, last), label in spans.items():
        outline = Rectangle((last - 0.5, first - 0.5), 1, 1, fill=False, color=canvas.BEST)
        ax.add_patch(outline)
        style: dict = {"color": "white" if shades[first, last] > 0.6 else "black"} | canvas.PLAIN
        ax.text(last, first, label, ha="center", va="center", size=size_of_label, **style)
    ax.set(xlabel="last word", ylabel="first word")
    return ax


def _of_parse(parse: Parse, example: Example) -> tuple[np.ndarray, dict[Any, str], list[str]]:
    """Its marginals, the topmost label on each span of its best tree, and its words."""
    index = inputs.position(parse.batch_shape, example)
    best = parse.argmax()[index[0]] if index else parse.argmax()
    inputs.check_possible(best is not None and best.leaves())
    spans = {(i, j): printable(node.label) for node, i, j in best.spans() if i <= j}
    return np.asarray(parse.marginals())[index], spans, best.leaves()
