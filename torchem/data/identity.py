"""Which rows are the same row, so that none is learned twice, or both held out and trained on."""

import hashlib
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchem.data.arrays import as_array

#: One row in this many is held out, and no more than this many. Of few rows, a larger share is.
HELD_OUT, MOST_HELD_OUT, FEW_HELD_OUT = 10, 4000, 20
#: Equal rows are copies if a row has less chance than this of equalling another by accident.
ACCIDENT = 0.1
#: That chance is judged on this many rows and columns of each part.
PROBED_ROWS, PROBED_COLUMNS = 1000, 256


def digests_of(values: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
    """A one-way hash in 64 bits of each row of a matrix of numbers, and of its time."""
    plain = np.fmin(values + 0.0, np.inf, dtype=float, order="C")  # With one zero, and one NaN.
    hashes = [*map(_hash, plain)]
    if times is not None:
        hashes = [*map(stamped, hashes, times.tolist())]
    return np.frombuffer(b"".join(hashes), "<i8")


def stamped(digest: bytes, time: float) -> bytes:
    return _hash(digest + struct.pack("<d", time + 0.0))


def _hash(content: Any) -> bytes:
    return hashlib.blake2b(content, digest_size=8).digest()


def checksums(parts: Sequence[Any]) -> np.ndarray:
    """Shaped (rows, parts). Zeros at the end of a row, as from padding, do not count."""
    hashes = (_hash(row.tobytes().rstrip(b"\0")) for part in parts for row in _numbers(part))
    return np.frombuffer(b"".join(hashes), "<i8").reshape(len(parts), -1).T


def keys_of(sums: np.ndarray) -> np.ndarray:
    """One number for each row, from the checksums of its parts."""
    return sums @ np.arange(1, 2 * sums.shape[1], 2)


def _numbers(part: Any) -> np.ndarray:
    array = np.atleast_1d(as_array(part))
    if array.dtype.kind == "O":  # Its bytes would be addresses.
        array = array.astype(str)
    return array.reshape(len(array), -1)


def probed(part: Any) -> np.ndarray:
    """A copy of some evenly spread columns."""
    numbers = _numbers(part)
    return numbers[:, :: numbers.shape[1] // PROBED_COLUMNS + 1].copy()


def are_copies(keys: np.ndarray, probe: Sequence[Sequence[np.ndarray]]) -> bool:
    """Whether equal rows are one observation. Rows of a few coarse columns also meet by accident.

    `probe` holds the `probed` parts of some batches. Their columns are taken as independent.
    """
    distinct = len(np.unique(keys))
    if distinct == len(keys):
        return True
    chance = float(distinct)
    for pieces in zip(*probe, strict=True):
        width = min(piece.shape[1] for piece in pieces)
        for column in np.vstack([piece[:, :width] for piece in pieces]).T:
            chance *= collision(column)
    return chance < ACCIDENT and distinct >= 2 * FEW_HELD_OUT


def collision(values: np.ndarray) -> float:
    """The chance that two draws from these values are equal."""
    return float(np.square(np.unique(values, return_counts=True)[1] / len(values)).sum())


def firsts(keys: np.ndarray) -> np.ndarray:
    """For each row, the place of the first with its key."""
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first[group]


def held_out(originals: np.ndarray, seed: int) -> np.ndarray:
    """A mask of rows, given the place of each one's original. A copy goes where that goes."""
    distinct, group = np.unique(originals, return_inverse=True)
    rows, generator = len(distinct), torch.Generator().manual_seed(seed)
    count = min(max(rows // HELD_OUT, min(FEW_HELD_OUT, (rows + 2) // 4)), MOST_HELD_OUT)
    return (torch.randperm(rows, generator=generator, device="cpu").numpy() < count)[group]
