"""Contextual states of subwords from a Hugging Face encoder."""

import logging
import threading
import zlib
from collections import ChainMap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from tqdm.auto import tqdm

from itgtorch.aligner import embeddings
from itgtorch.aligner.adapter import attach_adapter
from itgtorch.aligner.batch import Subwords
from itgtorch.aligner.int8 import Int8Linears, Int8Weight, int8_works
from itgtorch.errors import InputError

ALIASES = {
    "labse": "sentence-transformers/LaBSE",
    "mbert": "google-bert/bert-base-multilingual-cased",
    "xlmr": "FacebookAI/xlm-roberta-base",
}
DOWNLOAD_GIGABYTES = {ALIASES["labse"]: 1.9, ALIASES["mbert"]: 0.7, ALIASES["xlmr"]: 1.1}
DEPTHS = (0, 1 / 3, 1 / 2, 2 / 3)  # of the layers that features read; words are most alike across languages at 2/3
SUBWORDS_A_PASS = {"cpu": 768, "other": 16384}  # on a CPU, more would leave the cache
BERT_LIKE = ("bert", "roberta", "xlm-roberta")  # they take a prepared mask, and their states fit in float16
MAX_WINDOW = 512
WEIGHTS_FILE = "model.safetensors"
CACHE_BYTES = 4 << 30
DIGEST_STRIDE = 997
PROBE = ("The", "Übersetzung", "слово", "翻译", "1,024")

_tokenizing = threading.Lock()  # a fast tokenizer refuses two threads at once
_encoding = threading.Lock()  # transformers 5.0 collects hidden states by patching the layers for each call

Sentence = tuple[str, ...]
Encoded = tuple[Tensor, Tensor]  # states [subword, layer, width], and each subword's word


def full_name(name: str) -> str:
    return str(Path(name).resolve()) if name not in ALIASES and Path(name).is_dir() else ALIASES.get(name, name)


@contextmanager
def _quiet_transformers() -> Iterator[Any]:
    """transformers, without its reports on the layers that are left out on purpose."""
    try:
        import transformers
    except ImportError:
        raise InputError('an encoder needs the "encoder" extra: pip install ".[encoder]" in the checkout') from None
    verbosity, bars = transformers.logging.get_verbosity(), transformers.logging.is_progress_bar_enabled()
    transformers.logging.set_verbosity(logging.ERROR)
    transformers.logging.disable_progress_bar()
    try:
        yield transformers
    finally:
        transformers.logging.set_verbosity(verbosity)
        if bars:
            transformers.logging.enable_progress_bar()


def _weights_path(name: str) -> Path | None:
    """The file of an encoder's weights, if it is on this machine and in one piece."""
    from huggingface_hub import try_to_load_from_cache

    found = Path(name) / WEIGHTS_FILE if Path(name).is_dir() else try_to_load_from_cache(name, WEIGHTS_FILE)
    return Path(found).resolve() if isinstance(found, str | Path) and Path(found).is_file() else None


@cache
def _published_tokenizer(name: str) -> Any:
    """Loaded once, since LaBSE's takes 300 MB and can serve both the word aligner and the sentence vectors."""
    return _tokenizer(name)


def _tokenizer(name: str) -> Any:
    import transformers

    return transformers.AutoTokenizer.from_pretrained(name, add_prefix_space=True)


def _upload(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy from pageable memory would wait for all the work that the device has been given."""
    if device.type == "cuda" and tensor.device.type == "cpu":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def additive_mask(mask: Tensor) -> Tensor:
    """As attention adds it to its scores. transformers would read a plain mask back, to see if it has padding."""
    return torch.where(mask.bool(), 0.0, -torch.inf)[:, None, None]


class Encoder(nn.Module):
    """Runs only as many layers as `layers` needs. It is frozen until `unfreeze` is called.

    `adapter` is the rank of a change to its layers, which belongs to the model and not to the network.
    """

    def __init__(self, name: str, layers: Sequence[int] = (), tuned: bool = False, adapter: int = 0) -> None:
        super().__init__()
        with _quiet_transformers() as transformers:
            if name in DOWNLOAD_GIGABYTES and _weights_path(name) is None:
                message = "downloading %s from Hugging Face, %.1f GB; later runs load it from a cache"
                logging.getLogger("itgtorch").warning(message, name, DOWNLOAD_GIGABYTES[name])
            try:
                config = transformers.AutoConfig.from_pretrained(name)
                self.layers = tuple(layers) or tuple(round(depth * config.num_hidden_layers) for depth in DEPTHS)
                if not 0 <= min(self.layers) <= max(self.layers) <= config.num_hidden_layers:
                    raise ValueError(f"it has layers 0 to {config.num_hidden_layers}, not {list(self.layers)}")
                config.num_hidden_layers = max(*self.layers, 1)
                if getattr(config, "layer_types", None):
                    config.layer_types = config.layer_types[: config.num_hidden_layers]
                self.tokenizer = _published_tokenizer(name) if name in ALIASES.values() else _tokenizer(name)
                whole, report = transformers.AutoModel.from_pretrained(
                    name, config=config, dtype=torch.float32, output_loading_info=True
                )
            except Exception as error:  # the hub, the file system and each architecture have errors of their own
                raise InputError(f"cannot load the encoder {name}: {str(error).strip().splitlines()[0]}") from error
        # Format 1 stored an encoder's own configuration, which can deny that there is a decoder.
        self.network = whole.get_encoder() if config.is_encoder_decoder or hasattr(whole, "decoder") else whole
        self._config = config
        own_names = {id(weight): key for key, weight in self.network.state_dict(keep_vars=True).items()}
        # Each weight of the network, by the names that it has in a checkpoint of the whole model.
        self._names = {
            key: own_names[id(weight)]
            for key, weight in whole.state_dict(keep_vars=True).items()
            if id(weight) in own_names
        }
        self._fill_missing(name, set(report["missing_keys"]))
        if not tuned:  # the file of a tuned one goes when its model is saved again
            self._leave_embeddings_in_file(name)
        self.network.requires_grad_(False).eval()
        self.adapter = attach_adapter(self.network, adapter)
        self.width: int = config.hidden_size
        self.tuned = tuned  # its weights differ from those under its name, so a model must store them
        self.trainable = False
        self.int8 = False  # whether a frozen encoder runs in integers on a CPU, and in half precision on CUDA
        self._cache: dict[Sentence, Encoded] = {}
        self._packed: dict[int, Int8Weight] = {}

        marked = self.tokenizer("a", return_special_tokens_mask=True)
        plain = [place for place, special in enumerate(marked["special_tokens_mask"]) if not special] or [1]
        self._before, self._after = marked["input_ids"][: plain[0]], marked["input_ids"][plain[-1] + 1 :]
        # RoBERTa-like models spend two positions on padding.
        positions = getattr(config, "max_position_embeddings", MAX_WINDOW + 2) - 2
        self.window = min(positions, self.tokenizer.model_max_length, MAX_WINDOW) - len(self._before + self._after)

    def _fill_missing(self, name: str, missing: set[str]) -> None:
        """A missing weight would be random. Format 1 stored the encoder of an encoder-decoder under its own names."""
        needed = {self._names[key] for key in missing & self._names.keys() if "pooler" not in key}
        if needed and (path := Path(name) / WEIGHTS_FILE).is_file():
            stored = {key: weight for key, weight in safetensors.torch.load_file(path).items() if key in needed}
            self.network.load_state_dict(stored, strict=False)
            needed -= stored.keys()
        if needed:
            raise InputError(f"cannot load the encoder {name}: it lacks {len(needed)} weights, such as {min(needed)}")

    def _leave_embeddings_in_file(self, name: str) -> None:
        if self._config.model_type not in BERT_LIKE:
            return
        table = self.network.get_input_embeddings()
        if table.weight.nbytes > embeddings.LARGE_BYTES and (path := _weights_path(name)):
            stored = embeddings.from_file(table, path, "embeddings.word_embeddings.weight")
            self.network.set_input_embeddings(stored or table)

    def digest(self) -> str:
        """Of a sample of the weights in use, and of how the tokenizer splits a few words. It tells revisions apart."""
        crc = zlib.crc32(repr(self._pieces([PROBE])).encode())
        for name, weight in self.network.named_parameters():
            if "pooler" not in name:  # which may be missing, and then is random
                owner = self.network.get_submodule(name.rpartition(".")[0])
                if isinstance(owner, embeddings.FileEmbedding):
                    sample = owner.sample(DIGEST_STRIDE)
                else:
                    sample = weight.detach().flatten()[::DIGEST_STRIDE]
                crc += zlib.crc32(sample.float().cpu().numpy().tobytes())
        return f"{crc % 2**32:08x}"

    def unfreeze(self) -> None:
        """Train the layers. The embeddings stay fixed: a small gold set would move only the few that it holds."""
        for name, parameter in self.network.named_parameters():
            parameter.requires_grad_("embed" not in name and "pooler" not in name)
        self.tuned, self.trainable, self._cache, self._packed = True, True, {}, {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_packed": {}}  # oneDNN's tensors can be neither copied nor pickled

    def train(self, mode: bool = True) -> "Encoder":
        return super().train(mode and self.trainable)

    def save(self, folder: Path) -> None:
        with _quiet_transformers():
            if all(key == own for key, own in self._names.items()):
                self.network.save_pretrained(folder)
            else:  # an encoder-decoder, without its decoder
                self._config.save_pretrained(folder)
                weights = self.network.state_dict()
                named = {key: weights[own].cpu().clone() for key, own in self._names.items() if "decoder" not in key}
                safetensors.torch.save_file(named, folder / WEIGHTS_FILE, {"format": "pt"})
            self.tokenizer.save_pretrained(folder)

    def forward(self, sources: Sequence[Sequence[str]], targets: Sequence[Sequence[str]]) -> tuple[Subwords, Subwords]:
        sentences = [tuple(words) for words in (*sources, *targets)]
        new = list(dict.fromkeys(words for words in sentences if words not in self._cache))
        known = ChainMap(dict(zip(new, self._encode(new), strict=True)) if new else {}, self._cache)
        encoded = [known[words] for words in sentences]
        return self._pad(encoded[: len(sources)]), self._pad(encoded[len(sources) :])

    @torch.no_grad()
    def cache(self, sentences: Iterable[Sequence[str]], progress: bool = False) -> None:
        """Encode sentences that will come again and again, as far as CACHE_BYTES of host memory goes."""
        new = sorted({tuple(words) for words in sentences} - self._cache.keys(), key=lambda words: (len(words), words))
        size = sum(states.nbytes for states, _ in self._cache.values())
        for start in tqdm(range(0, len(new), 128), desc="encoding", disable=not progress or not new):
            if self.trainable or size > CACHE_BYTES:
                break
            group = new[start : start + 128]
            states, owners = zip(*self._encode(group), strict=True)
            on_host = torch.cat(states).cpu()
            self._cache.update(zip(group, zip(on_host.split([*map(len, states)]), owners, strict=True), strict=True))
            size += on_host.nbytes

    @torch.no_grad()
    def pooled(self, texts: Sequence[str], most: int) -> Tensor:
        """The network's own summary of each text, as [text, width], from its first `most` subwords."""
        inputs = [tuple(ids[: min(most, self.window)]) for ids in self._subword_ids(list(texts))]
        distinct = list(dict.fromkeys(inputs))
        found = {
            distinct[row]: vector
            for group, output in self._passes(distinct)
            for row, vector in zip(group, output.pooler_output.float().unbind(), strict=True)
        }
        return torch.stack([found[ids] for ids in inputs])

    def _pad(self, encoded: list[Encoded]) -> Subwords:
        device = self.network.device
        parts = [states for states, _ in encoded]
        if any(part.device == device for part in parts):  # or else all come from the cache, and go up in one copy
            parts = [_upload(part, device) for part in parts]
        states = _upload(pad_sequence(parts, batch_first=True), device)
        owners = pad_sequence([owners for _, owners in encoded], batch_first=True, padding_value=-1)
        member = owners[:, None] == torch.arange(int(owners.max()) + 1)[:, None]
        return Subwords(states.permute(2, 0, 1, 3).contiguous(), _upload(member.float(), device))

    def _subword_ids(self, texts: list[str]) -> list[list[int]]:
        with _tokenizing:
            found = self.tokenizer(texts, add_special_tokens=False, split_special_tokens=True, verbose=False)
        return found["input_ids"]

    def _pieces(self, sentences: list[Sentence]) -> list[list[list[int]]]:
        """Each word's subwords. A word that yields none, such as a control character, counts as the unknown one."""
        words = list({word: None for sentence in sentences for word in sentence})
        pieces = self._subword_ids(words)
        found = {word: ids or [self.tokenizer.unk_token_id or 0] for word, ids in zip(words, pieces, strict=True)}
        return [[found[word] for word in sentence] for sentence in sentences]

    def _encode(self, sentences: list[Sentence]) -> list[Encoded]:
        pieces = self._pieces(sentences)
        ids = [[piece for word in words for piece in word] for words in pieces]
        spans = [(row, *span) for row, sentence in enumerate(ids) for span in windows(len(sentence), self.window)]
        outputs = self._run([ids[row][start : start + self.window] for row, start, _, _ in spans])
        parts: list[list[Tensor]] = [[] for _ in sentences]
        for (row, start, first, last), states in zip(spans, outputs, strict=True):
            parts[row].append(states[first - start : last - start])
        encoded = []
        for words, kept in zip(pieces, parts, strict=True):
            states = torch.cat(kept)
            # What a sentence's subwords share says more of the language than of the words. A short one keeps some.
            states = states - states.sum(0) / (len(states) + 1)
            owners = torch.repeat_interleave(torch.tensor([len(word) for word in words]))
            encoded.append((states, owners))
        return encoded

    def _run(self, inputs: list[list[int]]) -> list[Tensor]:
        """The states of each input."""
        outputs: dict[int, Tensor] = {}
        for group, output in self._passes(inputs):
            states = torch.stack([output.hidden_states[layer] for layer in self.layers], 2).float()
            for row, sentence in zip(group, states.unbind(), strict=True):
                outputs[row] = sentence[len(self._before) : len(self._before) + len(inputs[row])]
        return [outputs[row] for row in range(len(inputs))]

    def _passes(self, inputs: Sequence[Sequence[int]]) -> Iterator[tuple[list[int], Any]]:
        """The network's outputs for inputs of about the same length, each with the numbers of those inputs."""
        device = self.network.device
        most = SUBWORDS_A_PASS.get(device.type, SUBWORDS_A_PASS["other"])
        # Padding costs a CPU its full price, while a GPU loses more by the launches of another pass.
        shortest_share = 0.8 if device.type == "cpu" else 0.3
        waiting = sorted(range(len(inputs)), key=lambda row: len(inputs[row]))
        while waiting:
            longest = len(inputs[waiting[-1]])
            group = [waiting.pop()]
            while (
                waiting
                and len(group) * max(longest, 1) < most
                and len(inputs[waiting[-1]]) >= shortest_share * longest - 1
            ):
                group.append(waiting.pop())
            marked = [torch.tensor([*self._before, *inputs[row], *self._after]) for row in group]
            ids = pad_sequence(marked, batch_first=True, padding_value=self.tokenizer.pad_token_id or 0)
            mask = pad_sequence([torch.ones_like(row) for row in marked], batch_first=True)
            ids, mask = _upload(ids, device), _upload(mask, device)
            if device.type == "cuda" and self._config.model_type in BERT_LIKE:
                mask = additive_mask(mask)
            with _encoding, self._precision(device):
                output = self.network(input_ids=ids, attention_mask=mask, output_hidden_states=True)
            yield group, output

    def _precision(self, device: torch.device) -> AbstractContextManager[Any]:
        """Where `int8` allows rounding, the fastest arithmetic that the device has for the linear layers."""
        if not self.int8 or self.trainable:
            return nullcontext()
        if device.type == "cuda" and self._config.model_type in BERT_LIKE:
            return torch.autocast("cuda", torch.float16)
        if device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False):
            return torch.autocast("cuda", torch.bfloat16)  # T5's states overflow float16
        return Int8Linears(self._packed) if device.type == "cpu" and int8_works() else nullcontext()


def windows(length: int, size: int) -> Iterator[tuple[int, int, int]]:
    """Cover `range(length)` with windows of `size`: each one's start, and the range that is taken from it.

    Windows overlap, so that every subword has a quarter of a window on either side where the text has it.
    """
    first = 0
    while first < length:
        start = max(min(first - size // 4, length - size), 0)
        last = length if start + size >= length else start + size - size // 4
        yield start, first, last
        first = last
