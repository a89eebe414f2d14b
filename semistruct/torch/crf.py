"""A linear-chain CRF layer, with the interface of the pytorch-crf package."""

from typing import Any

import torch
from jaxtyping import Array, Float, Int, Shaped

from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.distributions.shared.padding import rounded_up
from semistruct.torch.bridge import wrap

_REDUCTIONS = "none", "sum", "mean", "token_mean"
# Sentences are padded to a multiple of this, or of a quarter of their length, to share programs.
_LEAST_STEP = 16


@wrap
def _log_probs(tags: Int[Array, "batch n"], **chain: Any) -> Float[Array, " batch"]:
    return LinearChainCRF(**chain).log_prob(tags)


@wrap
def _best_tags(**chain: Any) -> Int[Array, "batch n"]:
    return LinearChainCRF(**chain).argmax()


class CRF(torch.nn.Module):
    """It has the arguments, the methods and the saved state of `torchcrf.CRF`.

    A mask may also have holes, or be off at the first word. The chain runs over the words that are
    on, and the other words' tags are never read.

    Args:
        num_tags: The number of tags, K.
        batch_first: Whether inputs are `[batch, n, ...]`, and not `[n, batch, ...]`.
    """

    def __init__(self, num_tags: int, batch_first: bool = False) -> None:
        if num_tags < 1:
            raise ValueError(f"num_tags must be at least 1; got {num_tags}")
        super().__init__()
        self.num_tags, self.batch_first = num_tags, batch_first
        self.start_transitions, self.end_transitions, self.transitions = (
            torch.nn.Parameter(torch.empty([num_tags] * axes)) for axes in (1, 1, 2)
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the transitions afresh, uniformly within 0.1 of 0."""
        for scores in self.start_transitions, self.end_transitions, self.transitions:
            torch.nn.init.uniform_(scores, -0.1, 0.1)

    def extra_repr(self) -> str:
        """What its `repr` shows."""
        return f"num_tags={self.num_tags}"

    def forward(
        self,
        emissions: Float[torch.Tensor, "_ _ K"],
        tags: Int[torch.Tensor, "_ _"],
        mask: Shaped[torch.Tensor, "_ _"] | None = None,
        reduction: str = "sum",
    ) -> Float[torch.Tensor, "*batch"]:
        """The log-likelihood of `tags`. `reduction` is "none", "sum", "mean" or "token_mean"."""
        if reduction not in _REDUCTIONS:
            raise ValueError(
                f"reduction must be one of {', '.join(_REDUCTIONS)}; got {reduction!r}"
            )
        chain, is_word = self._chain(emissions, mask)
        tags = self._padded("tags", tags, emissions)
        if len(bad := tags[is_word & ((tags < 0) | (tags >= self.num_tags))]):
            raise ValueError(
                f"tags must be from 0 to {self.num_tags - 1} where the mask is on; got {bad[0]:d}"
            )
        found = _log_probs(tags, **chain)
        if reduction in ("none", "sum"):
            return found if reduction == "none" else found.sum()
        return found.sum() / (len(found) if reduction == "mean" else is_word.sum())

    def decode(
        self,
        emissions: Float[torch.Tensor, "_ _ K"],
        mask: Shaped[torch.Tensor, "_ _"] | None = None,
    ) -> list[list[int]]:
        """The best tags of each sentence's words."""
        with torch.no_grad():
            chain, is_word = self._chain(emissions, mask)
            best = _best_tags(**chain).cpu().numpy()
        return [row[own].tolist() for row, own in zip(best, is_word.cpu().numpy(), strict=True)]

    def _chain(self, emissions: torch.Tensor, mask: Any) -> tuple[dict[str, Any], torch.Tensor]:
        """The arguments of a `LinearChainCRF`, and which positions are words."""
        if emissions.ndim != 3 or emissions.shape[2] != self.num_tags:
            axes = "batch, n" if self.batch_first else "n, batch"
            raise ValueError(
                f"emissions must have shape [{axes}, {self.num_tags}]; got {list(emissions.shape)}"
            )
        mask = emissions.new_ones(emissions.shape[:2], dtype=torch.bool) if mask is None else mask
        is_word = self._padded("mask", mask.bool(), emissions)
        has_holes = (is_word[:, 1:] > is_word[:, :-1]).any()
        chain = {
            "emissions": self._padded("emissions", emissions, emissions),
            "transitions": self.transitions,
            "start": self.start_transitions,
            "end": self.end_transitions,
        }
        return chain | ({"mask": is_word} if has_holes else {"lengths": is_word.sum(1)}), is_word

    def _padded(self, name: str, given: torch.Tensor, emissions: torch.Tensor) -> torch.Tensor:
        """With the batch first, and one of a few lengths."""
        if given is not emissions and given.shape != emissions.shape[:2]:
            raise ValueError(
                f"{name} must have the first two axes of emissions, {list(emissions.shape[:2])}; "
                f"got {list(given.shape)}"
            )
        given = given if self.batch_first else given.transpose(0, 1)
        extra = rounded_up(given.shape[1], 4, _LEAST_STEP) - given.shape[1]
        return (
            torch.nn.functional.pad(given, [0, 0] * (given.ndim - 2) + [0, extra])
            if extra
            else given
        )
