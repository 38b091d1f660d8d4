"""Model files: tensors and plain values only, so that opening one runs no code from it."""

import io
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchem.core import files
from torchem.core.plain import Plain
from torchem.errors import TorchemError

FORMAT = "torchem.model"
VERSION = 2
#: The model's file in a run folder.
MODEL_FILE = "model.pt"
#: Where a Lightning checkpoint holds the same contents as a model file.
CHECKPOINT_KEY = "torchem"


def write(contents: Plain, path: str | os.PathLike[str]) -> None:
    """Write the file whole or not at all. An existing folder gets a `model.pt`."""
    buffer = io.BytesIO()
    try:
        torch.save(contents, buffer)
        # Better to learn now than on the day the file is needed that it cannot be read.
        torch.load(io.BytesIO(buffer.getvalue()), "cpu", weights_only=True, mmap=False)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise TorchemError(
            "The model holds an object that a file cannot keep. Its metadata and state may hold "
            "only tensors, strings, Python numbers, booleans, None, lists, tuples and dicts."
        ) from error
    files.write(file_at(path).resolve(), buffer.getvalue())


def unpack(file: Path) -> Plain:
    """The contents of a model file, or the same from a checkpoint."""
    contents = read(file)
    if isinstance(contents, dict):
        contents = contents.get(CHECKPOINT_KEY, contents)
    check_format(contents, str(file))
    return contents


def check_format(contents: Any, source: str) -> None:
    known = isinstance(contents, dict) and contents.get("format") == FORMAT
    if not known or not isinstance(contents.get("version"), int):
        raise TorchemError(f"{source} is not a torchem model. Model files come from model.save().")
    if contents["version"] > VERSION:
        raise TorchemError(
            f"{source} has format version {contents['version']}, and this torchem reads up to "
            f"version {VERSION}. Upgrade torchem."
        )
    for key in ("settings", "state", "metadata"):
        if not isinstance(contents.get(key), dict):
            raise TorchemError(f"{source} is damaged: it lacks the entry {key!r}.")


def file_at(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    return file / MODEL_FILE if file.is_dir() else file


def read(file: Path) -> Any:
    """Whatever plain values the file holds, once its checksums agree."""
    try:
        data = io.BytesIO(file.read_bytes())
    except FileNotFoundError:
        raise TorchemError(f"There is no model file at {file}.") from None
    except OSError as error:
        raise TorchemError(f"Cannot read {file}: {error.strerror}.") from error
    try:
        _check_sums(data)
        return torch.load(data, "cpu", weights_only=True, mmap=False)
    except pickle.UnpicklingError:
        # torch's own message suggests turning the protection off.
        raise TorchemError(
            f"{file} is not a torchem model: it holds Python objects, which torchem does not "
            "load. Model files come from model.save()."
        ) from None
    except Exception as error:  # A broken archive can fail in almost any way.
        raise TorchemError(
            f"{file} is truncated, damaged or not a torchem model. Copy or save it again."
        ) from error


def _check_sums(data: io.BytesIO) -> None:
    """torch.load ignores the archive's checksums, and would take damaged weights as they are."""
    with zipfile.ZipFile(data) as archive:
        for member in archive.infolist():
            if member.CRC:  # torch can be told to write none.
                archive.read(member)
    data.seek(0)
