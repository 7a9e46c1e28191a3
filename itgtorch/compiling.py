"""`warm_up`: compiling every kernel now, so that no later call stops for the compiler."""

import torch

from itgtorch.aligner.aligner import Aligner, check_device
from itgtorch.aligner.first_run import compile_aligner
from itgtorch.chart import compile_chart
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.tools.documents.aligning import search_documents
from itgtorch.tools.documents.document import DocumentSide
from itgtorch.tools.documents.pair import SHORT_DOCUMENT, DocumentPair
from itgtorch.tools.invwer import invwer
from itgtorch.tools.phrases import extract_phrases, phrase_table


def warm_up(device: str | torch.device = "cpu") -> None:
    """Compile every kernel that work on `device` can need, or load it from the cache.

    The host's kernels are among them for any device. Torch's random generators are left as they were.
    """
    device = check_device(device)
    generators = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(generators), torch.inference_mode(False), torch.enable_grad():
        compile_chart(device)
        compile_aligner()
        _compile_tools()


def _compile_tools() -> None:
    words = list("abcd")
    invwer(words, words[2:] + words[:2])
    alignment = Alignment([(0, 0)], pair=SentencePair(words, words))
    extract_phrases(alignment)
    list(phrase_table([alignment]))
    lines = [f"Gate {number} opens." for number in range(SHORT_DOCUMENT + 1)]
    documents = [DocumentPair(DocumentSide(each), DocumentSide(each)) for each in (lines[:3], lines)]
    search_documents(documents, Aligner.load())
    documents[0].groups()
