"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchem.errors import TorchemError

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
