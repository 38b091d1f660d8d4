"""Files that are written whole or not at all, and model files among them.

A model file holds only tensors and plain values, so that opening one runs no code from it.
"""

import io
import os
import pickle
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from torchem.core.format import FILE_KEYS, VERSION, check_keys
from torchem.core.plain import Plain
from torchem.errors import TorchemError

FORMAT = "torchem.model"
#: The model's file in a run folder.
MODEL_FILE = "model.pt"
#: Where a Lightning checkpoint holds the same contents as a model file.
CHECKPOINT_KEY = "torchem"


def write_model(contents: Plain, path: str | os.PathLike[str]) -> None:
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
    write(file_at(path).resolve(), buffer.getvalue())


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
    check_keys("file", contents, FILE_KEYS)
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


#: Matches what a process leaves behind if it is killed while it writes.
UNFINISHED = ".torchem-*.tmp"


def write(file: Path, data: bytes) -> None:
    with writing(file, data):
        pass


@contextmanager
def writing(file: Path, data: bytes) -> Iterator[None]:
    """The data is on disk before the block runs, and becomes `file` after it."""
    temporary = file.with_name(UNFINISHED.replace("*", uuid.uuid4().hex))
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as stream:
                if file.exists():
                    temporary.chmod(file.stat().st_mode)
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            yield
            temporary.replace(file)
            _flush(file.parent)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(file, error) from error


def _flush(folder: Path) -> None:
    """Until then, a power cut can undo the rename. Windows and some file systems cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_error(path: Path, error: OSError) -> TorchemError:
    return TorchemError(
        f"Cannot write {path}: {error.strerror or error}. What was saved before is intact. "
        "Check the free space and the permissions."
    )
