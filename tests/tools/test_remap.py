"""Against the real tokenisers. A word's pieces are known from tokenising each word alone."""

import io
from itertools import accumulate, pairwise

import pytest

from itgtorch import Alignment, InputError
from itgtorch.tools.remap import match_tokens, remap

HARD = [
    'The ﬁrst Café isn\'t Ｏpen , R&D said : " [sic] " <3 | 3,000 well-known',
    "İstanbul STRASSE Straße naïve e\u0301te\u0301 ΟΔΟΣ 東京 🙂 ½ … end",
    "@@ ## a@@b C## user@example.org",
]


@pytest.fixture(scope="module")
def text(sample_pairs):
    return [" ".join(side) for pair in sample_pairs for side in pair]


def sentencepiece(text, **options):
    library, model = pytest.importorskip("sentencepiece"), io.BytesIO()
    library.SentencePieceTrainer.train(sentence_iterator=iter(text), model_writer=model, minloglevel=2, **options)
    return library.SentencePieceProcessor(model_proto=model.getvalue())


def with_byte_fallback(text):
    processor = sentencepiece(text, vocab_size=440, byte_fallback=True)
    return lambda line: processor.encode(line, out_type=str)


def with_unknown_pieces(text):
    processor = sentencepiece(text, vocab_size=180, normalization_rule_name="nmt_nfkc_cf")
    return lambda line: processor.id_to_piece(processor.encode(line))


def bpe(text):
    codes = io.StringIO()
    pytest.importorskip("subword_nmt.learn_bpe").learn_bpe(io.StringIO("\n".join(text)), codes, 100)
    encoder = pytest.importorskip("subword_nmt.apply_bpe").BPE(codes)
    return lambda line: encoder.segment(line).split()


def wordpiece(text):
    tokenizer = pytest.importorskip("tokenizers").BertWordPieceTokenizer(lowercase=True)
    tokenizer.train_from_iterator(text, vocab_size=300, show_progress=False)
    return lambda line: tokenizer.encode(line).tokens


def moses(_text):
    tokenizer = pytest.importorskip("sacremoses").MosesTokenizer("en")
    return lambda line: tokenizer.tokenize(line, aggressive_dash_splits=True)


def characters(_text):
    return lambda line: list(line.replace(" ", ""))


@pytest.mark.parametrize("make", [with_byte_fallback, with_unknown_pieces, bpe, wordpiece, moses, characters])
def test_each_word_gets_its_own_pieces_and_back(make, text):
    tokenize = make(text)
    for line in [*text[:40], *HARD[: 2 if make is bpe else 3]]:  # BPE's own mark in a text is ambiguous
        pieces = [tokenize(word) for word in line.split()]
        tokens = [piece for word in pieces for piece in word]
        spans = [list(range(*ends)) for ends in pairwise(accumulate(map(len, pieces), initial=0))]
        forward, back = match_tokens(line, tokens), match_tokens(tokens, line)
        if "[UNK]" in tokens:  # unknown marks side by side do not tell where one word ends
            known = [k for k, word in enumerate(pieces) if "[UNK]" not in word]
            assert [forward[k] for k in known] == [spans[k] for k in known]
            continue
        assert forward == spans, line
        assert back == [[word] for word, span in enumerate(spans) for _ in span], line


def test_one_kind_of_pieces_to_another():
    assert match_tokens("▁un kn own ▁word", "unk@@ nown wo@@ rd") == [[0], [0, 1], [1], [2, 3]]


def test_possible_links_and_probabilities_are_carried_over():
    links = Alignment([(0, 0), (1, 0)], possible=[(2, 1)], probabilities={(0, 0): 0.6, (1, 0): 0.9})
    moved = remap(links, ("ca@@ ts sat", "x y"), ("cats sat", "x y"))
    assert (str(moved), moved.probabilities) == ("0-0 1p1", {(0, 0): 0.9})


def test_other_text_is_refused_where_it_parts():
    with pytest.raises(InputError, match=r"target: .* token 2 \('a b cat d'\).* token 2 \('a b c@@ ow d'\)"):
        remap([], ("x", "a b cat d"), ("x", "a b c@@ ow d"))
    with pytest.raises(InputError, match="link 0-1 is outside"):
        remap([(0, 1)], ("x", "y"), ("x", "y"))
