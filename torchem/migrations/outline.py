"""What the files of all families share: their outline, the network and the table's schema.

Each family's step ends with the step of the same name here.
"""

import copy
import math

import numpy as np

from torchem.core.plain import Plain
from torchem.data.frames import placeholders
from torchem.data.identity import digests_of
from torchem.migrations.edits import Change, edits, filled, named, only, renamed, without

scaling = named("offset", "scale")
labels = named("classes", "exclusive")


def nested(saved: Plain, keys: tuple[str, ...], is_fitted: bool, schema: Plain | None) -> Plain:
    """Format 1 had these keys of the state beside the history. A run's table has its own schema."""
    state = only(*keys)(saved) if is_fitted else None
    return {"schema": schema} | without(*keys)(saved) | {"state": state}


def schema_of(x: list[str] | None, inputs: int, y: list[str] | None, outputs: int) -> Plain | None:
    """That of a model of format 1 that was fitted on frames with these names, if on any."""
    schema = {"inputs": x or placeholders(inputs), "targets": y or placeholders(outputs, "y")}
    return schema if x or y else None


def sequences_nested(saved: Plain, keys: tuple[str, ...], has_inputs: bool) -> Plain:
    """For a family of sequences, whose `format` held the names of the columns."""
    if (layout := saved["format"]) is None:
        return nested(saved, keys, False, None)
    names, inputs = (layout["u_names"], layout["inputs"]) if has_inputs else (None, 0)
    schema = schema_of(names, inputs, layout["y_names"], math.prod(layout["shape"]))
    return nested(saved | {"format": without("u_names", "y_names")(layout)}, keys, True, schema)


def _rows_hashed(bookmark: Plain) -> Plain:
    """Only a row's inputs are known to come first, so every beginning gets a digest."""
    rows = [np.array([row]) for row in bookmark["last_rows"]]
    digests = [int(digests_of(row[:, :end])[0]) for row in rows for end in range(row.size + 1)]
    return without("gaps")(bookmark) | {"last_rows": digests}


def _version(number: int) -> Change:
    return lambda saved: saved | {"version": number}


to_2 = edits(("", filled(state=None, schema=None)), ("schema.classes", labels))
to_3 = _version(3)
to_4 = edits(("schema.bookmark", _rows_hashed), ("", _version(4)))
STEPS = to_2, to_3, to_4


def _table_in_schema(contents: Plain) -> Plain:
    """Format 1 kept a run's table in `metadata`."""
    metadata = contents["metadata"]
    table = metadata.get("table")
    if not isinstance(table, dict) or "columns" not in table:
        return contents
    classes = table["columns"]["classes"]
    schema = table["columns"] | {
        "classes": classes and renamed(labels="classes")(only("labels", "exclusive")(classes)),
        "bookmark": table["bookmark"] and table["bookmark"] | {"gaps": metadata.get("gaps", [])},
        "added_rows": table["added_rows"],
    }
    return contents | {
        "metadata": without("table", "gaps")(metadata),
        "state": contents["state"] | {"schema": schema},
    }


def _rbf_with_units(weights: Plain) -> Plain:
    """An RBF network of format 4 holds the units of its inputs."""
    weights = copy.copy(weights)  # It keeps torch's `_metadata`.
    for name in [name for name in weights if name.rpartition(".")[2] == "placed"]:
        owner = name.removesuffix("placed")
        if (locations := weights.get(f"{owner}locations")) is not None:
            weights[f"{owner}offset"] = locations.new_zeros(locations.shape[1])
            weights[f"{owner}scale"] = locations.new_ones(locations.shape[1])
    return weights


#: Of a whole file. They leave its `version` as that in which it was written.
FILE_STEPS = _table_in_schema, edits(), edits(("network.state", _rbf_with_units))
