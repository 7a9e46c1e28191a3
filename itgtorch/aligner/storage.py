"""Model folders: `model.json`, which names the rest, and safetensors files. Nothing in them is a pickle.

Each part has its checksum in its name. So a new model's parts can be moved in beside an old one's, and replacing
`model.json` switches from one to the other at a stroke.
"""

import json
import os
import shutil
import sys
import tempfile
import zlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import safetensors.numpy
import safetensors.torch
import torch

from itgtorch.aligner.encoder import Encoder
from itgtorch.aligner.features import BUILT_IN
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.lexicon.stored import from_arrays, to_arrays
from itgtorch.aligner.model import Model
from itgtorch.aligner.settings import Settings
from itgtorch.aligner.users_classes import path_of
from itgtorch.corpus.output import MANIFEST, MODEL_PART
from itgtorch.errors import InputError

FORMAT_VERSION = 3  # of model folders and checkpoints; it also stands for what each feature means


def check_version(version: object, where: object) -> None:
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{where} is not an itgtorch model: it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(f"{where} has format {version}, from a newer itgtorch; this one reads up to {FORMAT_VERSION}")


def settings_from(stored: dict[str, Any]) -> Settings:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

    # Formats 1 and 2 stored no limit for the filter. With the `overall` features, unrelated sentences get fewer links.
    implied = {"min_coverage": 0.12 if "overall" in stored.get("features", ["overall"]) else 0.2}
    return Settings(**{name: frozen(value) for name, value in (implied | stored).items()})


def own_weights(model: Model) -> dict[str, torch.Tensor]:
    """All weights but those of the encoder's network."""
    return {name: weight for name, weight in model.state_dict().items() if not name.startswith("encoder.network.")}


def checksum(path: Path) -> str:
    """The CRC-32 of a file, or of the visible files in a folder."""
    crc = 0
    for file in sorted(path.glob("[!.]*")) if path.is_dir() else [path]:
        with file.open("rb") as stream:
            while block := stream.read(1 << 22):
                crc = zlib.crc32(block, crc)
    return f"{crc:08x}"


def check_destination(folder: Path) -> None:
    """Raise what `save` would, so that it comes before any long work."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{folder}: a model is a folder, and {existing} is a file")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{folder}: no permission to write")
    if (folder / MANIFEST).exists() and b'"format_version"' not in (folder / MANIFEST).read_bytes():
        raise InputError(f"{folder / MANIFEST} is not an itgtorch model, and will not be overwritten")


def _write(staging: Path, model: Model, lexicon: Lexicon | None) -> list[str]:
    weights = {name: weight.cpu().contiguous().clone() for name, weight in own_weights(model).items()}
    (staging / "weights.safetensors").write_bytes(safetensors.torch.save(weights))
    if lexicon is not None:
        (staging / "lexicon.safetensors").write_bytes(safetensors.numpy.save(to_arrays(lexicon)))
    if model.encoder is not None and model.encoder.tuned:
        model.encoder.save(staging / "encoder")
    parts = {}
    for path in sorted(staging.iterdir()):
        parts[path.stem] = path.rename(staging / f"{path.stem}-{checksum(path)}{path.suffix}").name
    manifest = {"format_version": FORMAT_VERSION, "parts": parts, "settings": asdict(model.settings)}
    (staging / MANIFEST).write_text(json.dumps(manifest, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    for path in staging.rglob("*"):
        if path.is_file():
            with path.open("rb+") as stream:
                os.fsync(stream.fileno())
    return list(parts.values())


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


def save(folder: Path, model: Model, lexicon: Lexicon | None) -> None:
    """Write the model whole or not at all. Other files in the folder stay."""
    check_destination(folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=folder if folder.exists() else folder.parent) as scratch:
        staging = Path(scratch) / "model"
        staging.mkdir()
        parts = _write(staging, model, lexicon)
        if not folder.exists():
            staging.rename(folder)
            return
        for name in (*parts, MANIFEST):
            if (folder / name).is_dir():  # an encoder of the same name, whose files are mended one by one
                for file in (staging / name).iterdir():
                    file.replace(folder / name / file.name)
            else:
                (staging / name).replace(folder / name)
    for path in folder.iterdir():
        if MODEL_PART.fullmatch(path.name) and path.name not in parts:
            _remove(path)


def _part(folder: Path, name: str) -> Path:
    path = folder / name
    if not MODEL_PART.fullmatch(name) or not path.exists():
        raise InputError(f"{folder} is damaged: {name} is missing")
    if checksum(path) not in name:
        raise InputError(f"{folder} is damaged: {name} does not match its checksum")
    return path


def check_users_code(settings: Settings, where: object) -> None:
    """Opening a model imports nothing: the user does that."""
    for path in map(path_of, (*settings.features, *filter(None, [settings.network]))):
        if path not in BUILT_IN and (module := path.rpartition(".")[0]) not in sys.modules:
            raise InputError(f"{where} uses {path}: import {module} first, or pass --import {module}")


def load(folder: Path, encoder: str | None = None) -> tuple[Model, Lexicon | None]:
    """`encoder` is where to find the model's encoder, if not under the name that was stored."""
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a model: {'it has no ' + MANIFEST if folder.exists() else 'no such folder'}")
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"))
        check_version(manifest.get("format_version"), folder)
        settings = settings_from(manifest["settings"])
        parts = {part: _part(folder, name) for part, name in manifest["parts"].items()}
        check_users_code(settings, folder)
        if encoder is not None:
            if settings.encoder is None or "encoder" in parts:
                reason = "has a fine-tuned encoder of its own" if settings.encoder else "was trained without an encoder"
                raise InputError(f"{folder} {reason}, so it cannot use {encoder}")
            settings = replace(settings, encoder=encoder)
        with torch.random.fork_rng(devices=[]):
            tuned = (
                Encoder(str(parts["encoder"]), settings.layers, True, settings.adapter) if "encoder" in parts else None
            )
            model = Model(settings, tuned)
        model.load_state_dict({**model.state_dict(), **_weights(parts["weights"], model)})
        lexicon = from_arrays(safetensors.numpy.load_file(parts["lexicon"])) if "lexicon" in parts else None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{folder} is damaged: {type(error).__name__}: {cause}") from error
    return model.eval(), lexicon


def has_lexicon(folder: Path) -> bool:
    """Whether `folder` is a model that holds one. Any fault in it is left for `load` to report."""
    try:
        return "lexicon" in json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"))["parts"]
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _weights(path: Path, model: Model) -> dict[str, torch.Tensor]:
    weights = safetensors.torch.load_file(path)
    if missing := own_weights(model).keys() - weights.keys():
        raise KeyError(min(missing))
    return weights
