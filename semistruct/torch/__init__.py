"""The distributions inside PyTorch, which must be installed: any function of them, and a CRF."""

from semistruct.torch.bridge import wrap
from semistruct.torch.crf import CRF

__all__ = ["CRF", "wrap"]
