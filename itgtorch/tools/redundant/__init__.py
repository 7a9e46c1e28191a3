"""Source words that the target language does without (Gangadharaiah, 2011)."""

from itgtorch.tools.redundant.lattice import plf_lattice
from itgtorch.tools.redundant.ranking import Candidate, find_candidates, rank
from itgtorch.tools.redundant.removal import Remover
from itgtorch.tools.redundant.tuning import Setting, tune

__all__ = ["Candidate", "Remover", "Setting", "find_candidates", "plf_lattice", "rank", "tune"]
