"""The pruned chart as a back end: the host chooses the cuts, and another back end parses the pieces."""

import torch
from jaxtyping import Bool
from torch import Tensor

from itgtorch._numba.workers import thread_count
from itgtorch.chart import memory
from itgtorch.chart.backends.interface import Backend, Best, Draws, Sums
from itgtorch.chart.host.arrays import as_batch, as_counts
from itgtorch.chart.host.pair import Batch, Tally
from itgtorch.chart.pruning import pruned
from itgtorch.chart.pruning.assembly import Pieces
from itgtorch.chart.pruning.queries import Answer, Query
from itgtorch.chart.scores import Scores

Exact = Bool[Tensor, " batch"]


class Pruned:
    """Each method also tells which pairs it left whole."""

    def __init__(self, backend: Backend, beam: float) -> None:
        self.backend, self.beam = backend, beam

    def sums(self, scores: Scores, outside: bool) -> tuple[Sums, Exact]:
        totals, answer, exact = self._ask("sums", int(outside), scores)
        counts = as_counts(Tally(*(part[0] for part in answer.counts)), totals.device) if outside else None
        return Sums(totals[0], counts), exact

    def best(self, scores: Scores, k: int) -> tuple[Best, Exact]:
        totals, answer, exact = self._ask("best", k, scores)
        return Best(totals, as_counts(answer.counts, totals.device)), exact

    def sample(self, scores: Scores, draws: int) -> tuple[Draws, Exact]:
        totals, answer, exact = self._ask("sample", draws, scores)
        return Draws(totals, torch.from_numpy(answer.counts.terminals).to(totals.device)), exact

    def pieces(self, scores: Scores) -> Pieces | None:
        """What the methods above cut these pairs into, or None if they cut none."""
        answer, cuts = pruned.answer(self._query("sums", 0, scores), _admitted(scores), self.beam)
        return None if cuts is None or answer.exact.all() else cuts.pieces()

    def _ask(self, kind: str, draws: int, scores: Scores) -> tuple[Tensor, Answer, Exact]:
        answer, _ = pruned.answer(self._query(kind, draws, scores), _admitted(scores), self.beam)
        totals, exact = (torch.from_numpy(array).to(scores.terminals.device) for array in (answer.totals, answer.exact))
        return totals, answer, exact

    def _query(self, kind: str, draws: int, scores: Scores) -> Query:
        device = torch.device("cpu") if self.backend.name == "cpu" else scores.terminals.device
        return Query(kind, draws, self.backend, device)


def _admitted(scores: Scores) -> Batch:
    batch = as_batch(scores)
    size = pruned.guide_bytes(batch.source_lengths, batch.target_lengths).max(initial=0)
    if size > memory.ALWAYS_FITS:
        memory.require(size * thread_count(len(batch.straight), size), scores.mapped(Tensor.cpu), "split the pair")
    return batch
