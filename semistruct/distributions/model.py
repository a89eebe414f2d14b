"""Names that the first release's manual imported from here. They live in `shared/model.py`."""

from semistruct.distributions.shared.model import ANY, UNKNOWN, chosen, forbid, tilt

__all__ = ["ANY", "UNKNOWN", "chosen", "forbid", "tilt"]
