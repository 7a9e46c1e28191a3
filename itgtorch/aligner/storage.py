"""Model folders: `model.json`, which names the rest, and safetensors files. Nothing in them is a pickle.

Each part has its checksum in its name. So a new model's parts can be moved in beside an old one's, and replacing
`model.json` switches from one to the other in one step. Writers take turns under a lock. A reader takes none, and
starts again if the model was switched while it read.
"""

import errno
import json
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import safetensors.numpy
import safetensors.torch
import torch

from itgtorch.aligner.checkpoints import READ_ERRORS, model_weights, read_checkpoint
from itgtorch.aligner.encoder import Encoder
from itgtorch.aligner.features import BUILT_IN
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.lexicon.stored import from_arrays, to_arrays
from itgtorch.aligner.locking import locked
from itgtorch.aligner.model import Model
from itgtorch.aligner.settings import Settings
from itgtorch.aligner.users_classes import path_of
from itgtorch.corpus.output import MANIFEST, MODEL_PART
from itgtorch.errors import InputError, errors_named

FORMAT_VERSION = 3  # of model folders and checkpoints; it also stands for what each feature means
STAGING_PREFIX = ".saving-"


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


def write_durably(path: Path, contents: bytes) -> None:
    with path.open("wb") as stream:
        stream.write(contents)
        stream.flush()
        os.fsync(stream.fileno())


def _write_encoder(path: Path, encoder: Encoder) -> None:
    try:
        encoder.save(path)
    except safetensors.SafetensorError as error:  # its form of an OSError
        raise OSError(errno.EIO, str(error)) from error
    for file in filter(Path.is_file, path.rglob("*")):
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())


def _write(staging: Path, folder: Path, model: Model, lexicon: Lexicon | None) -> list[str]:
    """Write the files of `folder` in `staging`, and return the names of the parts."""
    parts = {}

    def write_part(part: str, contents: bytes) -> None:
        name = parts[part] = f"{part}-{zlib.crc32(contents):08x}.safetensors"
        with errors_named(folder / name):
            write_durably(staging / name, contents)

    if model.encoder is not None and model.encoder.tuned:
        with errors_named(folder / "encoder"):
            _write_encoder(staging / "encoder", model.encoder)
        parts["encoder"] = (staging / "encoder").rename(staging / f"encoder-{checksum(staging / 'encoder')}").name
    if lexicon is not None:
        write_part("lexicon", safetensors.numpy.save(to_arrays(lexicon)))
    weights = {name: weight.cpu().contiguous().clone() for name, weight in own_weights(model).items()}
    write_part("weights", safetensors.torch.save(weights))
    manifest = {"format_version": FORMAT_VERSION, "parts": parts, "settings": asdict(model.settings)}
    with errors_named(folder / MANIFEST):
        write_durably(staging / MANIFEST, (json.dumps(manifest, indent=1, ensure_ascii=False) + "\n").encode())
    return list(parts.values())


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


@contextmanager
def saving(folder: Path, model: Model, lexicon: Lexicon | None) -> Iterator[None]:
    """Write the model at once, and let it replace the one in `folder` if the block ends without an error."""
    check_destination(folder)
    with locked(folder):
        for abandoned in folder.glob(f"{STAGING_PREFIX}*"):  # by a save that was killed, since the lock is ours
            shutil.rmtree(abandoned, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=folder) as scratch:
            staging = Path(scratch)
            parts = _write(staging, folder, model, lexicon)
            yield
            for name in (*parts, MANIFEST):
                if (folder / name).is_dir():  # an encoder of the same name, whose files are mended one by one
                    for file in (staging / name).iterdir():
                        file.replace(folder / name / file.name)
                else:
                    (staging / name).replace(folder / name)
        for path in folder.iterdir():
            if MODEL_PART.fullmatch(path.name) and path.name not in parts:
                _remove(path)


def save(folder: Path, model: Model, lexicon: Lexicon | None) -> None:
    """Write the model whole or not at all. Other files in the folder stay."""
    with saving(folder, model, lexicon):
        pass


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
    """Open a folder or a checkpoint. `encoder` is where to find the model's encoder, if not under its stored name."""
    if folder.is_file():
        return _from_checkpoint(folder, encoder)
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a model: {'it has no ' + MANIFEST if folder.exists() else 'no such folder'}")
    while True:
        before = _last_save(folder)
        try:
            model, lexicon = _read(folder, encoder)
        except Exception:  # each library has its own error for a file that a save has just removed
            if _last_save(folder) == before:
                raise
        else:
            # A file is read whole or not at all, but an encoder's folder may have lost some of its files.
            if model.encoder is None or not model.encoder.tuned or _last_save(folder) == before:
                return model, lexicon


def _last_save(folder: Path) -> tuple[int, int]:
    """A value that changes with every save, even one that brings back an earlier model."""
    status = (folder / MANIFEST).stat()
    return status.st_ino, status.st_mtime_ns


def _read(folder: Path, encoder: str | None) -> tuple[Model, Lexicon | None]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"))
        check_version(manifest.get("format_version"), folder)
        settings = settings_from(manifest["settings"])
        parts = {part: _part(folder, name) for part, name in manifest["parts"].items()}
        # The files are read before the slow steps, so that frequent saves cannot keep a reader starting again.
        weights = safetensors.torch.load_file(parts["weights"])
        arrays = safetensors.numpy.load_file(parts["lexicon"]) if "lexicon" in parts else None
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
        if missing := own_weights(model).keys() - weights.keys():
            raise KeyError(min(missing))
        model.load_state_dict({**model.state_dict(), **weights})
        lexicon = None if arrays is None else from_arrays(arrays)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{folder} is damaged: {type(error).__name__}: {cause}") from error
    return model.eval(), lexicon


def _from_checkpoint(path: Path, encoder: str | None) -> tuple[Model, Lexicon | None]:
    checkpoint = read_checkpoint(path)
    stored = checkpoint["itgtorch"]
    check_version(stored.get("format_version"), path)
    try:
        settings, weights = settings_from(stored["settings"]), model_weights(checkpoint)
        check_users_code(settings, path)
        if encoder is not None and settings.encoder is None:
            raise InputError(f"{path} was trained without an encoder, so it cannot use {encoder}")
        with torch.random.fork_rng(devices=[]):
            model = Model(replace(settings, encoder=encoder or settings.encoder))
        if model.encoder is not None:
            model.encoder.tuned = stored["tuned"]
        if missing := own_weights(model).keys() - weights.keys():
            raise KeyError(min(missing))
        model.load_state_dict({**model.state_dict(), **weights})
        arrays = {name: tensor.numpy().copy() for name, tensor in stored["lexicon"].items()}
        return model.eval(), from_arrays(arrays) if arrays else None
    except InputError:
        raise
    except (*READ_ERRORS, TypeError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__}: {' '.join(str(error).split())[:200]}") from error


def has_lexicon(folder: Path) -> bool:
    """Whether `folder` is a model that holds one. Any fault in it is left for `load` to report."""
    try:
        if folder.is_file():
            return bool(read_checkpoint(folder)["itgtorch"]["lexicon"])
        return "lexicon" in json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"))["parts"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
