"""The lexicon that is learned from unlabelled text: IBM Model 1, then two HMMs trained to agree."""

from itgtorch.aligner.lexicon.lexicon import Lexicon

__all__ = ["Lexicon"]
