"""Layers whose weights have names, so that they can be printed and carried over to a model with other features."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import dropout

from itgtorch.aligner.batch import Words
from itgtorch.aligner.features import word_feature_names
from itgtorch.aligner.settings import Settings

OTHER = "<other>"


class Named(nn.Module):
    """A matrix with a name for each row and column. As a layer, it maps the row features to the column outputs."""

    def __init__(self, rows: Sequence[str], columns: Sequence[str] | int, spread: float = 0.0) -> None:
        super().__init__()
        self.rows = list(rows)
        self.columns = [f"unit{unit}" for unit in range(columns)] if isinstance(columns, int) else list(columns)
        self.weight = nn.Parameter(torch.randn(len(self.rows), len(self.columns)) * spread)

    def forward(self, features: Float[Tensor, "... row"]) -> Float[Tensor, "... column"]:
        return features @ self.weight

    def on_planes(self, planes: Float[Tensor, "row ..."]) -> Float[Tensor, "column ..."]:
        return (self.weight.T @ planes.flatten(1)).view(-1, *planes.shape[1:])

    @torch.no_grad()
    def take_from(self, other: "Named") -> None:
        """Copy the weights that `other` has under the same names. The rest of those columns starts at zero."""
        rows, columns = _shared(self.rows, other.rows), _shared(self.columns, other.columns)
        self.weight[:, columns[0]] = 0
        self.weight[rows[0][:, None], columns[0]] = other.weight[rows[1][:, None], columns[1]]


def _shared(names: list[str], others: list[str]) -> Tensor:
    places = {name: place for place, name in enumerate(others)}
    shared = [(place, places[name]) for place, name in enumerate(names) if name in places]
    return torch.tensor(shared, dtype=torch.long).reshape(-1, 2).T


class WordLayer(nn.Module):
    """A linear function of each word of one side: of its features, its identity, its tag and its encoder vector."""

    def __init__(
        self, settings: Settings, outputs: Sequence[str] | int, width: int, features: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.features = Named(
            features or word_feature_names(settings), outputs, 0.05 if isinstance(outputs, int) else 0.0
        )
        self.words = Named([OTHER, *settings.words], outputs)
        self.tags = Named([OTHER, *settings.tags], outputs)
        self.vectors = Named([f"vector{place}" for place in range(width)], outputs) if width else None

    def forward(self, words: Words, features: Tensor, vectors: Tensor | None) -> Float[Tensor, "batch word output"]:
        embed = nn.functional.embedding
        out = self.features(features) + embed(words.frequent, self.words.weight) + embed(words.tags, self.tags.weight)
        if self.vectors is not None and vectors is not None:
            out = out + self.vectors(dropout(vectors, 0.3, self.training))
        return out
