"""Flax NNX layers that turn word vectors into a structured distribution or its marginals."""

from semistruct.nn.attention import ChainAttention, TreeAttention
from semistruct.nn.grammars import CompoundPCFG, NeuralPCFG
from semistruct.nn.pretrained.encoder import PretrainedEncoder
from semistruct.nn.sequences import ChainCRF, SegmentCRF
from semistruct.nn.trees import BiaffineCRF, SpanCRF

__all__ = [
    "BiaffineCRF",
    "ChainAttention",
    "ChainCRF",
    "CompoundPCFG",
    "NeuralPCFG",
    "PretrainedEncoder",
    "SegmentCRF",
    "SpanCRF",
    "TreeAttention",
]
