import copy
import functools
import sys

import numpy as np
import pytest
import safetensors.torch
import torch

from itgtorch import Aligner, InputError
from itgtorch.aligner import embeddings, sentence_vectors
from itgtorch.aligner.encoder import ALIASES, DOWNLOAD_GIGABYTES, Encoder, additive_mask, windows
from itgtorch.aligner.int8 import int8_works
from itgtorch.tools.granularity import coverage


@pytest.mark.parametrize("size", [4, 9, 30])
def test_windows_cover_every_subword_once_with_context(size):
    for length in range(1, 100):
        spans = list(windows(length, size))
        assert [place for _, first, last in spans for place in range(first, last)] == list(range(length))
        for start, first, last in spans:
            assert start <= max(first - size // 4, 0) and min(last + size // 4, length) <= start + size


def test_states_equal_the_whole_networks_though_fewer_layers_run(tiny_encoder):
    import transformers

    encoder = Encoder(tiny_encoder)
    assert encoder.layers == (0, 1, 2, 2) and len(encoder.network.encoder.layer) == 2
    source, _ = encoder([["ab", "c"], ["abc", "de", "fgh"]], [["x"], ["y"]])
    whole = transformers.AutoModel.from_pretrained(tiny_encoder)
    hidden = whole(**encoder.tokenizer("ab c", return_tensors="pt"), output_hidden_states=True).hidden_states[2][
        0, 1:-1
    ]
    hidden = hidden - hidden.sum(0) / 4
    torch.testing.assert_close(source.words[-1, 0, :2], torch.stack([hidden[:2].mean(0), hidden[2]]))


def test_long_text_and_words_without_subwords_keep_their_indices(tiny_encoder):
    words = ["abc"] * 40 + ["\u200b", "\x07", "[SEP]", "z" * 70, "end"]
    source, _ = Encoder(tiny_encoder)([words], [["x"]])
    assert source.owners[0].sum(1).tolist() == [3] * 40 + [1, 1, 5, 70, 3]
    assert source.words[-1, 0].norm(dim=-1).min() > 0


def test_cached_sentences_are_not_encoded_again(tiny_encoder):
    encoder, calls = Encoder(tiny_encoder), []
    expected = encoder([["ab"]], [["cd", "e"]])[1].states
    encoder.cache([["ab"], ["cd", "e"]])
    encoder.network.register_forward_hook(lambda *_: calls.append(1))
    torch.testing.assert_close(encoder([["ab"]], [["cd", "e"]])[1].states, expected)
    assert not calls
    encoder([["new"]], [["ab"]])
    assert len(calls) == 1


@pytest.mark.skipif(not int8_works(), reason="this CPU or PyTorch has no integer product")
def test_integers_stay_close_to_floats_whatever_else_is_in_the_batch(tiny_encoder):
    encoder, words = Encoder(tiny_encoder), [["abc", "de"]]
    floats = encoder(words, words)[0].states
    encoder.int8 = True
    alone, among = (encoder(words, others)[0].states for others in (words, [["x", "yz", "w."]]))
    assert 0 < (alone - floats).abs().max() < 0.02 * floats.abs().max()
    assert torch.allclose(alone, among, atol=1e-3)
    assert torch.equal(copy.deepcopy(encoder)(words, words)[0].states, alone)


def test_an_adapter_does_what_its_product_would_do_in_the_weights(tiny_encoder):
    adapted, merged, words = Encoder(tiny_encoder, adapter=2), Encoder(tiny_encoder), [["abc", "de"]]
    before = merged(words, words)[0].states
    assert torch.equal(adapted(words, words)[0].states, before)
    for name, layer in merged.network.named_modules():
        if (key := name.replace(".", "_")) in adapted.adapter:
            layer.weight += (adapted.adapter[key].down @ adapted.adapter[key].up.normal_()).T
    after = merged(words, words)[0].states
    assert not torch.allclose(after, before, atol=0.1)
    for each in (adapted, copy.deepcopy(adapted)):
        torch.testing.assert_close(each(words, words)[0].states, after, atol=1e-4, rtol=0)


def test_a_large_table_read_from_its_file_gives_the_same_states_and_digest(tiny_encoder, tmp_path, monkeypatch):
    plain, words = Encoder(tiny_encoder), [["abc", "de", "a"], ["zz?"]]
    monkeypatch.setattr(embeddings, "LARGE_BYTES", 0)
    monkeypatch.setattr(embeddings, "SAMPLES_A_READ", 5)
    encoder = Encoder(tiny_encoder)
    table = encoder.network.get_input_embeddings()
    assert torch.equal(table.sample(7), table.weight.flatten()[::7])
    encoder.save(tmp_path)
    assert Encoder(str(tmp_path), encoder.layers, tuned=True).digest() == plain.digest()
    table.weight.data = torch.full_like(table.weight, torch.nan)  # so that any use of the mapped table shows
    for each in (encoder, copy.deepcopy(encoder)):
        assert torch.equal(each(words, words)[0].states, plain(words, words)[0].states)
        assert each.digest() == plain.digest()


def test_sentence_vectors_equal_the_networks_pooled_output_in_any_order(tiny_encoder, monkeypatch):
    import transformers

    monkeypatch.setattr(sentence_vectors, "_labse", lambda _: Encoder(tiny_encoder, (3,)))
    monkeypatch.setattr(sentence_vectors, "TEXTS_AT_ONCE", 4)
    texts = ["ab c.", "", "far too long a text " * 9, "ab c.", "abcd e", "x"]
    whole, tokenizer = (
        kind.from_pretrained(tiny_encoder) for kind in (transformers.AutoModel, transformers.AutoTokenizer)
    )
    marked = tokenizer(texts, padding=True, truncation=True, max_length=32, return_tensors="pt")
    expected = torch.nn.functional.normalize(whole(**marked).pooler_output).detach()
    np.testing.assert_allclose(sentence_vectors.sentence_vectors(texts), expected, atol=1e-6)
    assert sentence_vectors.sentence_vectors([]).shape == (0, 16)
    names = ("labse", ALIASES["labse"], "mbert", None)
    assert [*map(sentence_vectors.has_sentence_vectors, names)] == [True, True, False, False]


def test_the_size_of_a_download_is_said_unless_the_weights_are_there(tiny_encoder, monkeypatch, caplog):
    def unreachable(name):
        raise OSError("no network")

    monkeypatch.setitem(DOWNLOAD_GIGABYTES, tiny_encoder, 0.1)
    Encoder(tiny_encoder)
    assert "downloading" not in caplog.text
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_: None)
    monkeypatch.setattr("transformers.AutoConfig.from_pretrained", unreachable)
    with pytest.raises(InputError, match="no network"):
        Aligner.load("labse")
    assert "downloading sentence-transformers/LaBSE from Hugging Face, 1.9 GB" in caplog.text


@pytest.mark.parametrize("family", ["Bert", "Roberta", "XLMRoberta"])
def test_a_prepared_mask_gives_the_same_states_and_is_not_read_back(family):
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 9, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    network = transformers.AutoModel.from_config(getattr(transformers, f"{family}Config")(**sizes)).eval()
    ids, mask = torch.tensor([[3, 4, 5], [6, 7, 1]]), torch.tensor([[1, 1, 1], [1, 1, 0]])
    torch.testing.assert_close(network(ids, additive_mask(mask))[0], network(ids, mask)[0])
    # A tensor on the meta device has no values, so a read would raise.
    assert network.to("meta")(ids.to("meta"), additive_mask(mask.to("meta")))[0].shape == (2, 3, 16)


@pytest.mark.cuda
def test_half_precision_on_cuda_stays_close_to_floats_and_never_waits(tiny_encoder):
    encoder, words = Encoder(tiny_encoder, adapter=2), [["abc", "de"], ["f", "gh"]]
    floats = encoder(words, words)[0].states
    encoder.cuda().int8 = True
    encoder(words, words)  # the first call sets up the libraries
    torch.cuda.set_sync_debug_mode("error")
    try:
        halves = encoder(words, words)[0].states
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert 0 < (halves.cpu() - floats).abs().max() < 0.02 * floats.abs().max()


def test_any_folder_serves_as_an_encoder(tiny_encoder, sample_pairs, tmp_path):
    aligner = Aligner.load(encoder=tiny_encoder).learn(sample_pairs)
    together = aligner.probabilities(sample_pairs[:20])
    assert aligner.probabilities(sample_pairs[3:4])[0] == pytest.approx(together[3], abs=1e-3)
    aligner.save(tmp_path)
    np.testing.assert_equal(Aligner.load(tmp_path).probabilities(sample_pairs[:20]), together)


FAMILIES = {
    "Bert": {},
    "XLMRoberta": {},
    "DistilBert": {},
    "Electra": {},
    "T5": {"d_kv": 8, "d_ff": 32},
    "MT5": {"d_kv": 8, "d_ff": 32},
    "Bart": {"decoder_layers": 1, "decoder_attention_heads": 2},
    "M2M100": {"decoder_layers": 1, "decoder_attention_heads": 2},
    "GPT2": {},
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_tuned_encoder_of_each_family_comes_back_whole(family, tiny_encoder, tmp_path):
    import transformers

    sizes = {"vocab_size": 70, "hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}
    config = getattr(transformers, f"{family}Config")(**sizes, **FAMILIES[family])
    transformers.AutoModel.from_config(config).save_pretrained(tmp_path / "start")
    transformers.AutoTokenizer.from_pretrained(tiny_encoder).save_pretrained(tmp_path / "start")
    encoder = Encoder(str(tmp_path / "start"))
    for weight in encoder.parameters():
        weight.data.add_(0.1 * torch.randn_like(weight))
    encoder.save(tmp_path / "saved")
    encoder.network.save_pretrained(tmp_path / "format1")  # as b4a9ecf did
    encoder.tokenizer.save_pretrained(tmp_path / "format1")
    expected = encoder([["ab", "c"]], [["d"]])[0].states
    for name in ("saved", "format1"):
        assert torch.equal(Encoder(str(tmp_path / name), encoder.layers)([["ab", "c"]], [["d"]])[0].states, expected)

    weights = safetensors.torch.load_file(tmp_path / "saved/model.safetensors")
    del weights[min(name for name in weights if ".1." in name)]
    safetensors.torch.save_file(weights, tmp_path / "saved/model.safetensors")
    with pytest.raises(InputError, match="it lacks 1 weights"):
        Encoder(str(tmp_path / "saved"), encoder.layers)


@functools.cache
def shipped(name):
    pytest.importorskip("transformers")
    try:
        return Aligner.load(name)
    except InputError as error:
        if "cannot load the encoder" not in str(error):
            raise
        pytest.skip(str(error))


@pytest.mark.thorough  # it downloads the encoder
@pytest.mark.parametrize("name", ["labse", "mbert"])
def test_a_shipped_encoder_aligns_a_single_pair(name):
    aligner = shipped(name)
    pair = "I bought a red car yesterday .".split(), "Ayer compré un coche rojo .".split()
    assert (
        {(1, 1), (2, 2), (3, 4), (4, 3), (5, 0), (6, 5)}
        <= aligner.align([pair])[0]
        <= {*[(0, 1), (1, 1), (2, 2), (3, 4), (4, 3), (5, 0), (6, 5)]}
    )


def test_a_missing_extra_or_encoder_gets_one_line(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot load the encoder") as error:
        Encoder(str(tmp_path))
    assert "\n" not in str(error.value)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match='needs the "encoder" extra'):
        Aligner.load("mbert")


@pytest.mark.thorough  # it downloads the encoder
@pytest.mark.parametrize("name", ["labse", "mbert"])
def test_a_shipped_encoder_doubts_a_short_pair_of_unrelated_sentences(name):
    pairs = [
        ("The dog waits in the garden .".split(), "Der Hund wartet im Garten .".split()),
        ("The dog waits in the garden .".split(), "Heute fallen die Kurse für Gold weiter .".split()),
    ]
    related, unrelated = shipped(name).align(pairs)
    assert coverage(related) > 0.7 and coverage(unrelated) < 0.15  # the full stops, at most
