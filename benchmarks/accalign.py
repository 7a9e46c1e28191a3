"""A peer: the method of AccAlign (Wang et al., 2022) on stock LaBSE, without its fine-tuning.

Two subwords are linked if the softmax of the dot products of their states in layer 6 gives each over 0.1 for the other.
Two words are linked if any of their subwords are.
"""

from collections.abc import Sequence

import torch
import transformers
from torch import Tensor

from itgtorch import Alignment, SentencePair
from itgtorch.aligner.encoder import ALIASES

LAYER, THRESHOLD = 6, 0.1
BATCH_SIZE = 16


class AccAlign:
    def __init__(self) -> None:
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(ALIASES["labse"])
        self.network = transformers.AutoModel.from_pretrained(ALIASES["labse"], num_hidden_layers=LAYER)

    @torch.no_grad()
    def _subwords(self, sentences: list[list[str]]) -> list[tuple[Tensor, list[int]]]:
        """Each sentence's states, and the word of each."""
        found = {}
        order = sorted(range(len(sentences)), key=lambda row: len(self.tokenizer.tokenize(" ".join(sentences[row]))))
        for start in range(0, len(order), BATCH_SIZE):
            rows = order[start : start + BATCH_SIZE]
            words = [sentences[row] for row in rows]
            batch = self.tokenizer(words, is_split_into_words=True, padding=True, truncation=True, return_tensors="pt")
            for place, states in enumerate(self.network(**batch).last_hidden_state):
                owners = [word for word in batch.word_ids(place) if word is not None]
                found[rows[place]] = states[1 : 1 + len(owners)], owners
        return [found[row] for row in range(len(sentences))]

    def align(self, pairs: Sequence[SentencePair]) -> list[Alignment]:
        sources, targets = (self._subwords([list(words) for words in side]) for side in zip(*pairs, strict=True))
        alignments = []
        for (source, source_words), (target, target_words) in zip(sources, targets, strict=True):
            products = source @ target.T
            linked = (products.softmax(0) > THRESHOLD) & (products.softmax(1) > THRESHOLD)
            alignments.append(Alignment({(source_words[i], target_words[j]) for i, j in linked.nonzero().tolist()}))
        return alignments
