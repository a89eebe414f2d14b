"""Structured distributions in JAX, on dynamic programs that are generic in their semiring."""

from semistruct.distributions.base import Distribution
from semistruct.distributions.dependency import DependencyCRF
from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.distributions.model import UNKNOWN
from semistruct.distributions.pcfg import PCFG
from semistruct.distributions.tree import TreeCRF
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Entropy
from semistruct.semirings.kbest import KBest
from semistruct.semirings.log import Log, Max
from semistruct.semirings.prob import Boolean, Count, Prob

__version__ = "0.1.0"

__all__ = [
    "PCFG",
    "UNKNOWN",
    "Boolean",
    "Count",
    "DependencyCRF",
    "Distribution",
    "Entropy",
    "KBest",
    "LinearChainCRF",
    "Log",
    "Max",
    "Prob",
    "Semiring",
    "TreeCRF",
]
