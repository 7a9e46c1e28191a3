"""A model: features, an optional encoder, the scorer, the grammar and the refiner."""

import logging
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from itgtorch.aligner.batch import Batch
from itgtorch.aligner.encoder import Encoder
from itgtorch.aligner.features import BUILT_IN, Feature, planes_of, word_features
from itgtorch.aligner.layers import Named
from itgtorch.aligner.refiner import Refiner
from itgtorch.aligner.scorer import Inputs, Potentials, Scorer
from itgtorch.aligner.settings import Settings
from itgtorch.aligner.users_classes import Entry, built, imported, path_of
from itgtorch.chart import ITG
from itgtorch.errors import InputError


class Output(NamedTuple):
    inputs: Inputs
    potentials: Potentials
    distribution: ITG | None  # None for a model with no grammar
    unambiguous: ITG | None  # the same under LGFN, for probabilities: it counts each alignment once, and is fast


def _feature(entry: Entry, settings: Settings) -> Feature:
    feature = built(BUILT_IN.get(path_of(entry)) or imported(entry, Feature, ", ".join(BUILT_IN)), entry, settings)
    if not hasattr(feature, "settings"):  # it has an `__init__` of its own
        feature.settings = settings
    return feature


class Model(nn.Module):
    """Built from `settings` with fresh weights. `encoder` is one that is already loaded, to use for theirs."""

    def __init__(self, settings: Settings, encoder: Encoder | None = None) -> None:
        super().__init__()
        if settings.encoder is not None:
            encoder = encoder or Encoder(settings.encoder, settings.layers, adapter=settings.adapter)
            digest = None if encoder.tuned else encoder.digest()  # a tuned one is stored with the model
            if digest is not None and settings.encoder_digest not in (None, digest):
                logging.getLogger("itgtorch").warning(
                    "%s is not the revision of the encoder that this model was trained with, so its links will differ: "
                    "give that revision's folder as the encoder, or fit the model again",
                    settings.encoder,
                )
            settings = replace(settings, layers=encoder.layers, encoder_digest=settings.encoder_digest or digest)
            encoder.int8 = settings.int8
        self.settings, self.encoder = settings, encoder
        self.backend = "auto"  # of the chart. It belongs to the machine, so it is never stored.
        groups = [*settings.features, *["dictionary"] * bool(settings.dictionary), *["context"] * (encoder is not None)]
        if encoder is None and (lacking := {"context", "doubt"} & {*map(path_of, groups)}):
            raise InputError(f"the {min(lacking)} features need an encoder")
        self.features = [_feature(group, settings) for place, group in enumerate(groups) if group not in groups[:place]]
        # A feature that is a module too has weights, which are trained and stored.
        self.feature_modules = nn.ModuleList(each for each in self.features if isinstance(each, nn.Module))
        self.names = [name for feature in self.features for name in feature.names]
        if not self.names or len(set(self.names)) < len(self.names):
            raise InputError(f"a model needs features, each with a name of its own, not {self.names}")
        width = encoder.width if encoder is not None and settings.vectors else 0
        network = (
            built(imported(settings.network, nn.Module), settings.network, len(self.names), 1)
            if settings.network
            else None
        )
        self.scorer = Scorer(settings, self.names, width, network)
        self.refiner = Refiner(settings, self.names, width) if settings.refiner else None

    @property
    def device(self) -> torch.device:
        return self.scorer.rules.weight.device

    def _featurize(self, batch: Batch) -> Inputs:
        vectors: list[Tensor | None] = [None, None]
        if batch.subwords is not None and self.settings.vectors:
            vectors = [nn.functional.normalize(side.words[-1], dim=-1) * 3 for side in batch.subwords]
        return Inputs(batch, planes_of(self.features, batch), word_features(batch, self.settings), vectors)

    def forward(self, batch: Batch) -> Output:
        batch = batch.to(self.device)
        if self.encoder is not None:
            subwords = self.encoder([pair.source for pair in batch.pairs], [pair.target for pair in batch.pairs])
            batch = replace(batch, subwords=subwords)
        with torch.autocast(self.device.type, enabled=False):  # mixed precision is for the encoder alone
            inputs = self._featurize(batch)
            potentials = self.scorer(inputs)._replace(backend=self.backend)
        return self.parse(inputs, potentials)

    def parse(self, inputs: Inputs, potentials: Potentials) -> Output:
        if self.settings.grammar is None:
            return Output(inputs, potentials, None, None)
        lgfn = potentials.distribution(replace(self.settings, grammar="lgfn"))
        chosen = lgfn if self.settings.grammar == "lgfn" else potentials.distribution(self.settings)
        return Output(inputs, potentials, chosen, lgfn)

    def posteriors(self, output: Output) -> Float[Tensor, "batch source target"]:
        """The first scorer's link probabilities, with no gradient."""
        if output.unambiguous is None:
            return output.potentials.link.detach().sigmoid() * output.inputs.batch.mask
        return output.unambiguous.marginals.detach()

    def refine(self, output: Output) -> tuple[Tensor, Tensor]:
        """The logits of the refiner's gate, and its final ones."""
        assert self.refiner is not None
        with torch.autocast(self.device.type, enabled=False):
            return self.refiner(output.inputs, output.potentials.link.detach(), self.posteriors(output))

    def probabilities(self, output: Output) -> Float[Tensor, "batch source target"]:
        if self.refiner is None:
            return self.posteriors(output)
        return self.refine(output)[1].sigmoid() * output.inputs.batch.mask

    def take_from(self, other: "Model") -> None:
        """Start from another model's weights, wherever it has them under the same name."""
        if self.encoder is not None and other.encoder is not None and self.settings.adapter:
            self.encoder.adapter.load_state_dict(other.encoder.adapter.state_dict(), strict=False)
        if (
            other.settings.network is not None
            and self.settings.network == other.settings.network
            and self.names == other.names
        ):
            self.scorer.network.load_state_dict(other.scorer.network.state_dict())  # type: ignore[union-attr]
        if self.settings.features == other.settings.features:
            self.feature_modules.load_state_dict(other.feature_modules.state_dict())
        theirs = dict(other.named_modules())
        for name, layer in self.named_modules():
            source = theirs.get(name)
            if isinstance(layer, Named) and isinstance(source, Named):
                layer.take_from(source)
            elif (
                isinstance(layer, nn.Linear)
                and isinstance(source, nn.Linear)
                and not name.startswith("encoder")
                and layer.weight.shape == source.weight.shape
            ):
                layer.load_state_dict(source.state_dict())
