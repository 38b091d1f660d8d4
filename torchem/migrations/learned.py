"""In format 3, the stream and the bookmark kept the last rows that were learned."""

import math

import numpy as np

from torchem.core.plain import Plain
from torchem.data.identity import digests_of, stamped


def with_ledger(saved: Plain) -> Plain:
    if not (state := saved.get("state")):
        return saved
    schema = saved["schema"]
    if bookmark := schema and schema.get("bookmark"):
        until = bookmark["learned"]["time"]
        gaps = bookmark.get("gaps", [])
        rows = bookmark["last_rows"]
        digests = digests_of(np.array(rows), np.full(len(rows), until))
    else:
        until = state["stream"].get("learned_until", -math.inf)
        gaps = []
        rows = state["stream"].get("last_rows", ())
        digests = np.frombuffer(b"".join(stamped(bytes.fromhex(row), until) for row in rows), "<i8")
    # The rows at a gap's two ends were learned.
    starts = [-math.inf, *(math.nextafter(end, -math.inf) for _, end in gaps)]
    ends = [*(math.nextafter(start, math.inf) for start, _ in gaps), until]
    ledger = {
        "waiting": digests.tolist(),
        "latest": until,
        "forgotten": [*zip(starts, ends, strict=True)],
    }
    return saved | {"state": state | {"ledger": ledger, "gaps": schema and _gaps(state["units"])}}


def _gaps(units: Plain) -> Plain | None:
    """A table's missing input is known only by its column's mean and spread."""
    if not units["inputs"] or len(units["input_shape"]) not in (1, 2):
        return None
    columns = {key: part.reshape(-1, part.shape[-1])[-1] for key, part in units["inputs"].items()}
    return {"columns": columns, "correlations": (columns["scale"] > 0).double().diag(), "words": []}
