"""Small dense problems on a GPU, a whole batch in one launch."""

from ._calls import LARGEST, Proposal, is_available, propose

__all__ = ["LARGEST", "Proposal", "is_available", "propose"]
