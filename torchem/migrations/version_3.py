"""From version 3 to version 4."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchem.core.plain import Plain
from torchem.core.rows import digest_of, stamped


def network(snapshot: Plain) -> Plain:
    """An RBF network has gained the units of its inputs."""
    state = copy.copy(snapshot["state"])
    for name in [name for name in state if name.rpartition(".")[2] == "placed"]:
        owner = name.removesuffix("placed")
        if (locations := state.get(f"{owner}locations")) is not None:
            state[f"{owner}offset"] = zeros = locations.new_zeros(locations.shape[1])
            state[f"{owner}scale"] = zeros + 1
    return snapshot | {"state": state}


def outline(state: Plain) -> Plain:
    """The ledger takes over from the stream and the bookmark, which kept the last rows learned."""
    own: Any = state.get("state")
    schema: Any = state.get("schema")
    bookmark = schema and schema.get("bookmark")
    has_stream = isinstance(own, dict) and "stream" in own
    if has_stream:
        until, gaps = own["stream"].get("learned_until", -math.inf), []
        digests = [stamped(bytes.fromhex(one), until) for one in own["stream"].get("last_rows", ())]
    if bookmark:
        # Only a row's inputs are known to come first, so every beginning gets a digest.
        rows = [np.array(row) for row in bookmark["last_rows"]]
        last = [digest_of(row[:end]) for row in rows for end in range(len(row) + 1)]
        until, gaps = bookmark["learned"]["time"], bookmark.get("gaps", [])
        digests = [digest_of(row, until) for row in rows]
        bookmark = _without(bookmark, "gaps") | {"last_rows": last}
        state = state | {"schema": schema | {"bookmark": bookmark}}
    if not has_stream:
        return state
    # The rows at a gap's two ends were learned.
    starts = [-math.inf, *(math.nextafter(end, -math.inf) for _, end in gaps)]
    ends = [*(math.nextafter(start, math.inf) for start, _ in gaps), until]
    ledger = {"waiting": digests, "latest": until, "forgotten": [*zip(starts, ends, strict=True)]}
    return state | {"state": own | {"ledger": ledger, "gaps": schema and _gaps(own["units"])}}


def _gaps(units: Plain) -> Plain | None:
    """A table's missing input is known only by its column's mean and spread."""
    if not (inputs := units["inputs"]) or len(units["input_shape"]) not in (1, 2):
        return None
    parts = inputs.values() if isinstance(inputs, dict) else inputs
    offset, scale = (part.reshape(-1, part.shape[-1])[-1] for part in parts)
    columns = {"offset": offset, "scale": scale}
    return {"columns": columns, "correlations": (scale > 0).double().diag(), "words": []}


def _without(record: Plain, *keys: str) -> Plain:
    return {key: item for key, item in record.items() if key not in keys}


#: By the record's name. Each takes its keys of version 3, and gives those of version 4.
REWRITTEN: dict[str, Callable[[Plain], Plain]] = {
    "weights.State": lambda state: _without(state, "before_leap"),
    "weights.Stream": lambda stream: _without(stream, "learned_until", "last_rows", "recent_times"),
    # Rows that were dated far ahead, and had not been learned.
    "forecast.Series": lambda series: _without(series, "waiting"),
    "forecast.Design": lambda design: design | {"has_profile": False, "joins_names": False},
}
