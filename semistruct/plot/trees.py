"""Dependency and constituency trees over a row of words."""

import numpy as np
from matplotlib.axes import Axes

from semistruct.corpus import drawing
from semistruct.corpus.drawing import Arc
from semistruct.corpus.sentence import Sentence
from semistruct.corpus.tree import Tree
from semistruct.distributions.dependency import DependencyCRF
from semistruct.plot import canvas, inputs
from semistruct.plot.inputs import Example, Names


def arcs(
    dist: DependencyCRF | Sentence,
    words: Names = None,
    labels: Names = None,
    *,
    threshold: float = 0.1,
    example: Example = None,
    ax: Axes | None = None,
) -> Axes:
    """The best tree's arcs in blue and their rivals in orange, each as dark as it is probable.

    Args:
        dist: The trees, labelled or not; or a parsed sentence, which has its own words and labels.
        words: A name for each word, without the root.
        labels: A name for each label, to write on the best tree's arcs.
        threshold: A rival is drawn if its probability is at least this.
        example: Which example of a batch to show.
        ax: Where to draw.
    """
    inputs.check_kind("arcs", dist, DependencyCRF, Sentence)
    if isinstance(dist, Sentence):
        inputs.check_possible(len(dist))
        return canvas.draw(dist._drawing(), ax)
    marginals, best = inputs.one_example(dist, example)
    heads, texts = best, [""] * len(best)
    if marginals.ndim == 3:
        known = inputs.names("labels", labels, marginals.shape[-1])
        heads, texts, marginals = best[:, 0], [known[i] for i in best[:, 1]], marginals.sum(-1)
    elif labels is not None:
        raise ValueError("labels needs a LabelledDependencyCRF; these arcs have none")
    names = inputs.names("words", words, int(np.sum(heads >= 0)), len(heads), first=1)
    tree = {(int(heads[word]), word + 1): texts[word] for word in range(len(names))}
    likely = [(h, d) for h, d in np.argwhere((marginals >= threshold) & (marginals > 0)).tolist()]
    shown = [
        Arc(*arc, tree.get(arc, ""), min(float(marginals[arc]), 1), arc not in tree)
        for arc in dict.fromkeys([*tree, *likely])
    ]
    return canvas.draw(drawing.of_arcs(names, [None] * len(names), shown), ax)


def tree(tree: Tree, *, ax: Axes | None = None) -> Axes:
    """A constituency tree.

    Args:
        tree: As from `Grammar.best_tree`, `Tree.from_string` or a sentence's `tree`.
        ax: Where to draw.
    """
    inputs.check_kind("tree", tree, Tree)
    return canvas.draw(drawing.of_tree(tree), ax)
