"""The matrices that `benchmarks.attention` aligns: mBERT's cosines and t5-small's cross-attention, over subwords."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

from itgtorch.corpus.alignment import Alignment

MBERT, T5 = "google-bert/bert-base-multilingual-cased", "google-t5/t5-small"
T5_PROMPT = "translate English to French:".split()
# A layer, and the step of the decoder that stands for a target subword: the three best for the baselines on dev data.
T5_CHOICES = ((1, "reads"), (2, "reads"), (5, "writes"))


class Matrix(NamedTuple):
    scores: Tensor  # [source position, target position]
    source_words: Tensor  # each position's word, or -1
    target_words: Tensor
    gold: Alignment


def _encoded(tokenizer: Any, words: list[str], prompt: int = 0) -> tuple[Tensor, Tensor]:
    """The token ids, and the word of each. The first `prompt` words, like the special tokens, are no words."""
    tokens = tokenizer(words, is_split_into_words=True)
    positions = [-1 if word is None else max(word - prompt, -1) for word in tokens.word_ids()]
    return torch.tensor([tokens.input_ids]), torch.tensor(positions)


@torch.no_grad()
def cosines(gold: list[Alignment], name: str = MBERT, layer: int = 8) -> Iterator[Matrix]:
    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name, num_hidden_layers=layer)
    encoded = [_encoded(tokenizer, list(side)) for alignment in gold for side in alignment.pair]
    vectors: dict[int, Tensor] = {}
    for length in {len(words) for _, words in encoded}:
        alike = [number for number, (_, words) in enumerate(encoded) if len(words) == length]
        states = model(torch.cat([encoded[number][0] for number in alike])).last_hidden_state
        vectors.update(zip(alike, torch.nn.functional.normalize(states, dim=-1), strict=True))
    for number, alignment in enumerate(gold):
        source, target = 2 * number, 2 * number + 1
        yield Matrix(vectors[source] @ vectors[target].T, encoded[source][1], encoded[target][1], alignment)


@torch.no_grad()
def cross_attention(gold: list[Alignment]) -> Iterator[Matrix]:
    """The scores are [choice, source, target], with a mean over a layer's heads for each of `T5_CHOICES`."""
    tokenizer, model = AutoTokenizer.from_pretrained(T5), AutoModel.from_pretrained(T5, attn_implementation="eager")
    for alignment in gold:
        source, source_words = _encoded(tokenizer, [*T5_PROMPT, *alignment.pair.source], len(T5_PROMPT))
        target, target_words = _encoded(tokenizer, list(alignment.pair.target))
        shifted = torch.nn.functional.pad(target[:, :-1], (1, 0), value=model.config.decoder_start_token_id)
        layers = model(source, decoder_input_ids=shifted, output_attentions=True).cross_attentions
        steps = {"reads": slice(1, None), "writes": slice(-1)}
        scores = torch.stack([layers[layer - 1][0].mean(0).T[:, steps[step]] for layer, step in T5_CHOICES])
        yield Matrix(scores, source_words, target_words[:-1], alignment)
