"""What can be asked of a decoder."""

from typing import NamedTuple, TypeAlias

from jaxtyping import PRNGKeyArray


class Argmax(NamedTuple):
    """The best structure."""

    size: int = 1


class Top(NamedTuple):
    """The `size` best structures, with scores that have derivatives."""

    size: int


class Samples(NamedTuple):
    """A sample from each key."""

    keys: PRNGKeyArray

    @property
    def size(self) -> int:
        """How many."""
        return len(self.keys)


class Distinct(NamedTuple):
    """`size` samples, each from the structures that the earlier ones left."""

    key: PRNGKeyArray
    size: int


Request: TypeAlias = Argmax | Top | Samples | Distinct
