"""Lengths and masks that add a batch axis, as a column of lengths does."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from flax import nnx

import semistruct as ss
from semistruct import nn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def z(*shape):
    return np.zeros(shape, np.float32)


ROW = ss.Recurrence("F[0] += 1; F[t+1] += F[t] * w[t]", goal="F[n]", w="n")
GRID = ss.Recurrence("G[0,0] += 1; G[i+1,j+1] += G[i,j] * w[i,j]", goal="G[n,m]", w="n m")
LABELS = [[1, 2], [2, 1]]
CHAINS = {
    "chain": partial(ss.LinearChainCRF, z(2, 3, 2), z(2, 2)),
    "hmm": partial(ss.HMM, z(2), z(2, 2), z(2, 3, 2)),
}
TRANSCRIPTS = {
    "ctc": partial(ss.CTC, z(2, 4, 3), LABELS),
    "transducer": partial(ss.Transducer, z(2, 4, 3, 3), LABELS),
}
ALIGNMENTS = {
    "moves": partial(ss.AlignmentCRF, z(2, 4, 4, 3)),
    "gaps": partial(ss.AlignmentCRF.with_gaps, z(3, 3), z(2, 3), 0.0),
    "warping": partial(ss.AlignmentCRF.warping, z(2, 3, 3)),
    "one to many": partial(ss.AlignmentCRF.one_to_many, z(2, 3, 3)),
    "affine": partial(ss.AffineAlignmentCRF, z(3, 3), z(2), 0.0),
}
OTHERS = {
    "semi-Markov": partial(ss.SemiMarkovCRF, z(2, 3, 2, 2)),
    "hidden": partial(ss.SemiMarkovCRF.hidden, z(2), z(2, 2), z(3, 2), z(2, 2, 3)),
    "tree": partial(ss.TreeCRF, z(2, 3, 3, 1)),
    "lexicalised": partial(ss.LexicalisedTreeCRF, z(2, 3, 3, 1), z(4, 4)),
    "pcfg": partial(ss.PCFG, z(1), z(1, 2, 2), z(2, 3, 1)),
    "low rank": partial(ss.LowRankPCFG, z(1), z(1, 1), z(1, 2), z(1, 2), z(2, 3, 1)),
    "dependency": partial(ss.DependencyCRF, z(2, 4, 4)),
    "labelled": partial(ss.LabelledDependencyCRF, z(2, 4, 4, 2)),
    "spanning": partial(ss.SpanningTreeCRF, z(2, 3, 3)),
    "recurrence": partial(ROW, w=z(2, 3)),
}
BY_ARGUMENT = {
    "lengths": CHAINS | TRANSCRIPTS | ALIGNMENTS | OTHERS,
    "label_lengths": TRANSCRIPTS,
    "target_lengths": ALIGNMENTS,
    "mask": CHAINS,
}


@pytest.mark.parametrize(
    ("argument", "kind"), [(name, kind) for name, kinds in BY_ARGUMENT.items() for kind in kinds]
)
def test_a_column_draws_one_warning_at_the_callers_line(argument, kind):
    build = BY_ARGUMENT[argument][kind]
    right = np.ones((2, 3), bool) if argument == "mask" else np.array([2, 1])
    assert build(**{argument: right}).batch_shape == (2,)
    with pytest.warns(UserWarning, match=rf"is \[2, 2\], since {argument} has \[2, 1\]") as caught:
        build(**{argument: right[:, None]})
    assert [warning.filename for warning in caught] == [__file__]


def test_two_columns_do_not_excuse_each_other():
    column = [[2], [1]]
    with pytest.warns(UserWarning, match=r"lengths has \[2, 1\] and label_lengths has \[2, 1\]"):
        TRANSCRIPTS["ctc"](lengths=column, label_lengths=column)
    with pytest.warns(UserWarning, match=r"lengths\['n'\] has \[2, 1\] and lengths\['m'\] has"):
        GRID(w=z(2, 3, 3), lengths={"n": column, "m": column})


def test_traced_lengths_warn_too():
    with pytest.warns(UserWarning, match="since lengths has"):
        jax.eval_shape(lambda lengths: CHAINS["chain"](lengths=lengths), np.array([[2], [1]]))


def test_an_axis_of_size_one_says_that_it_is_meant():
    with pytest.warns(UserWarning, match=r"lengths has \[3\] where the other arguments have \[\]"):
        ss.TreeCRF(z(3, 3, 1), lengths=[1, 2, 3])
    assert ss.TreeCRF(z(1, 3, 3, 1), lengths=[1, 2, 3]).batch_shape == (3,)
    assert ss.CTC(z(4, 3), LABELS, lengths=[4, 2]).batch_shape == (2,)


def test_layers_and_models_that_spread_their_input_over_the_lengths():
    words, rngs = np.zeros((2, 3), int), nnx.Rngs(0)
    for call in (
        partial(nn.ChainCRF(4, 2, rngs=rngs), z(2, 3, 4)),
        partial(nn.NeuralPCFG(2, 1, 1, hidden_features=2, rngs=rngs), words),
        partial(ss.CategoricalHMM(z(2), z(2, 2), z(2, 2)).observe, words),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            jax.eval_shape(partial(call, lengths=np.array([2, 1])))
            jax.eval_shape(partial(call, lengths=np.array([[2], [1]])))
        assert ["since lengths has [2, 1]" in str(w.message) for w in caught] == [True]
