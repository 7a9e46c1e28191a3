"""Bagging and cross-validation committees of word aligners (Wu and Wang, 2005)."""

from itgtorch.tools.ensemble.members import ensemble
from itgtorch.tools.ensemble.voting import majority_vote, vote

__all__ = ["ensemble", "majority_vote", "vote"]
