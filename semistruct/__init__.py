"""Structured distributions in JAX, on dynamic programs that are generic in their semiring."""

import importlib
from types import ModuleType

from semistruct import corpus, metrics
from semistruct.automata.automaton import Automaton
from semistruct.corpus.tree import Tree
from semistruct.distributions.affine_alignment import AffineAlignmentCRF
from semistruct.distributions.alignment import AlignmentCRF
from semistruct.distributions.base import Distribution
from semistruct.distributions.ctc import CTC
from semistruct.distributions.dependency import DependencyCRF
from semistruct.distributions.hmm import HMM
from semistruct.distributions.labelled_dependency import LabelledDependencyCRF
from semistruct.distributions.lexicalised_tree import LexicalisedTreeCRF
from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.distributions.low_rank_pcfg import LowRankPCFG
from semistruct.distributions.pcfg import PCFG
from semistruct.distributions.recurrence import Recurrence
from semistruct.distributions.recurrence_check import check_recurrence
from semistruct.distributions.semi_markov import SemiMarkovCRF
from semistruct.distributions.shared.model import ANY, UNKNOWN
from semistruct.distributions.spanning_tree import SpanningTreeCRF
from semistruct.distributions.transducer import Transducer
from semistruct.distributions.tree import TreeCRF
from semistruct.grammar.grammar import Grammar
from semistruct.grammar.heads import HeadRules
from semistruct.grammar.parse import Parse
from semistruct.grammar.rules import Rule, Terminal
from semistruct.learning.categorical_hmm import CategoricalHMM
from semistruct.learning.estimators import (
    implicit_mle,
    perturb_and_marginals,
    sparse_marginals,
    straight_through_argmax,
    straight_through_sample,
)
from semistruct.learning.losses import max_margin_loss, nll_loss, perceptron_loss
from semistruct.semirings.base import IntractableError, Semiring
from semistruct.semirings.entropy import Entropy
from semistruct.semirings.expectation import Expectation
from semistruct.semirings.kbest import KBest
from semistruct.semirings.log import Log, Max
from semistruct.semirings.prob import Boolean, Count, Prob
from semistruct.semirings.sparsemax import Sparsemax

__version__ = "0.1.0"

__all__ = [
    "ANY",
    "CTC",
    "HMM",
    "PCFG",
    "UNKNOWN",
    "AffineAlignmentCRF",
    "AlignmentCRF",
    "Automaton",
    "Boolean",
    "CategoricalHMM",
    "Count",
    "DependencyCRF",
    "Distribution",
    "Entropy",
    "Expectation",
    "Grammar",
    "HeadRules",
    "IntractableError",
    "KBest",
    "LabelledDependencyCRF",
    "LexicalisedTreeCRF",
    "LinearChainCRF",
    "Log",
    "LowRankPCFG",
    "Max",
    "Parse",
    "Prob",
    "Recurrence",
    "Rule",
    "SemiMarkovCRF",
    "Semiring",
    "SpanningTreeCRF",
    "Sparsemax",
    "Terminal",
    "Transducer",
    "Tree",
    "TreeCRF",
    "check_recurrence",
    "corpus",
    "implicit_mle",
    "max_margin_loss",
    "metrics",
    "nll_loss",
    "perceptron_loss",
    "perturb_and_marginals",
    "sparse_marginals",
    "straight_through_argmax",
    "straight_through_sample",
]


def __getattr__(name: str) -> ModuleType:
    """These subpackages load on first use, since they need Flax, matplotlib or PyTorch."""
    if name in ("models", "nn", "plot", "torch", "transitions"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
