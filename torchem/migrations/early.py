"""From versions 1 and 2 to version 3.

Version 1 kept a run's table in `metadata`, column names in each family's state, and some records
as tuples. Version 2 had other names for some keys, and left some constants to the code.
"""

import math
from collections.abc import Callable
from typing import Any

import torch

from torchem.core.plain import Plain
from torchem.tables.frames import placeholders

#: For each record, its keys of versions 1 and 2 that have another name now.
RENAMED = {
    "weights.State": {"newcomer": "restarted"},
    "weights.WindowedEM": {"doubt": "log_covariance"},
    "weights.Gate": {"doubt": "pending", "doubted": "outliers"},
    "weights.Posterior": {"uncertainty": "covariance"},
    "weights.Parameters": {"shape": "variance_function"},
    "weights.VarianceFunction": {"doubt": "covariance"},
    "weights.Run": {"course": "progress", "best_merit": "best_objective"},
    "weights.Progress": {"age": "iteration", "rival": "first_start"},
    "weights.Start": {"merit": "objective", "course": "progress"},
    "weights.Inputs": {"evening": "power_transform"},
    "latent.State": {"followed": "online"},
    "latent.Fitted": {"companions": "others", "doubt": "covariance"},
    "latent.ParameterCovariance": {"pinned": "leverage"},
}
#: The constants that versions 1 and 2 took from the code, at the values that they had there.
CONSTANTS: dict[str, Plain] = {
    "weights.Progress": {"hold": 15},
    "weights.VarianceFunction": {"largest_input": 3.0},
    "weights.Design": {"sharpness": 3.0},
    "forecast.Terms": {"harmonics": 12, "bent_lags": 3},
    "latent.Fitted": {"temperature": 1.5, "trim": 0.3},
    "latent.Guarded": {"fade_from": 1.0, "fade_to": 2.0},
}
#: The rows of an online window in version 1.
_WINDOW = 24


def with_schema(contents: Plain) -> Plain:
    """A file's contents, with a table of version 1 moved from `metadata` to the state."""
    metadata = dict(contents["metadata"])
    table = metadata.pop("table", None)
    if contents["version"] > 1 or not isinstance(table, dict) or "columns" not in table:
        return contents
    gaps, classes = metadata.pop("gaps", []), table["columns"]["classes"]
    schema = table["columns"] | {
        "classes": classes and (classes["labels"], classes["exclusive"]),
        "bookmark": table["bookmark"] and table["bookmark"] | {"gaps": gaps},
        "added_rows": table["added_rows"],
    }
    return contents | {"metadata": metadata, "state": contents["state"] | {"schema": schema}}


def outline(state: Plain) -> Plain:
    """A `state_dict` with its parts where version 3 has them."""
    if "state" in state:
        return state
    own = _weights_of_version_1 if "posterior" in state else _series_of_version_1
    return {"state": None, "schema": None} | own(state) | state


def record(name: str, plain: Any, keys: list[str]) -> Plain:
    renamed = RENAMED.get(name, {})
    plain = plain if isinstance(plain, dict) else dict(zip(keys, plain))
    plain = _REWRITTEN[name](plain) if name in _REWRITTEN else plain
    return CONSTANTS.get(name, {}) | {renamed.get(key, key): item for key, item in plain.items()}


def _named(x: list[str] | None, inputs: int, y: list[str] | None, outputs: int) -> Plain | None:
    """The schema of a model that was fitted on frames with these names, if on any."""
    schema = {"inputs": x or placeholders(inputs), "targets": y or placeholders(outputs, "y")}
    return schema if x or y else None


def _series_of_version_1(state: Plain) -> Plain:
    if (layout := state.get("format")) is None:
        return {}
    names, inputs = (layout["u_names"], layout["inputs"]) if "result" in state else (None, 0)
    schema = _named(names, inputs, layout["y_names"], math.prod(layout["shape"]))
    return {"state": state, "schema": schema}


def _weights_of_version_1(state: Plain) -> Plain:
    if state["posterior"] is None:
        return {}
    names, stream, run, units = state["columns"], state["stream"], state["run"], state["units"]
    (shape, _, labels), memory = units["layout"], stream.get("memory", {})
    rule = stream.get("rule") and {"fitted": False} | memory | {"form": stream["rule"]}
    if stream.get("rule") == "em":
        rule["window"] = _window(memory, math.prod(shape))
    new = state | {
        "clock": names.get("times", "numbers"),
        "stream": stream | {"rule": rule, "rank": memory.get("rank")},
        "run": run and run | {"course": _course(run["memory"])},
    }
    exclusive = bool(labels and labels[1])
    sizes = math.prod(units["input_shape"]), 1 if exclusive else math.prod(shape)
    schema = _named(names["x"], sizes[0], names["y"], sizes[1])
    if schema and not (exclusive and len(schema["targets"]) > 1):
        schema["classes"] = labels
    return {"state": new, "schema": schema}


def _window(memory: Plain, outputs: int) -> Plain:
    mean, rows = memory["mean"], memory["rows"]
    shapes = {"G": (outputs, len(mean)), "z": (outputs,), "steps": (), "seen": (outputs,)}
    parts = {name: mean.new_zeros(_WINDOW, *shape) for name, shape in shapes.items()}
    for place, row in enumerate(rows):
        for part, value in zip(parts.values(), row, strict=True):
            part[place] = value
    return parts | {"mean": mean, "P": memory["P"], "count": len(rows)}


def _course(memory: Plain) -> Plain:
    origin, rival = memory.get("origin"), memory.get("rival")
    return memory | {
        "since_switch": memory.get("settled_for", 0),
        "origin": origin and (origin["weights"], origin["parameters"]),
        "rival": rival and rival | {"course": rival["memory"]},
    }


def _search(run: Plain) -> Plain:
    """A plant's run of version 1 goes on in the same stage, with the systems that it had."""
    if "steps" in run:
        return run
    linear, refined, final = 0, 2, 3
    stage, horizons = ("linear", "nonlinear", "refined").index(run["kind"]), {"refined": 128}
    if run["last"]:
        own = run["system"], math.inf, horizons.get(run["kind"], 0)
        ahead = {"steps": [], "stage": final, "members": [own] * bool(run["best"])}
    else:
        steps = [("em", stage)] * (0 if stage == refined else max(0, 20 - run["age"]))
        steps += [("bend", linear)] if stage == linear else [("refine", refined), ("choose", final)]
        ahead = {"steps": steps, "stage": stage}
    best = run["best"] and (run["best"], math.nan, horizons.get(run["verdict"]["kind"], 0))
    return run | {"candidates": [best] * bool(best), "age": 0} | ahead


#: The records that need more than new names.
_REWRITTEN: dict[str, Callable[[Plain], Plain]] = {
    "latent.Progress": _search,
    # The forecaster builds its groups and series from the tracks, with `ids` for their names.
    "forecast.State": lambda state: (
        state
        | {"groups": [], "series": [], "ids": state["names"] or []}
        | {"form": "list" if state["several"] else "one"}
    ),
    "weights.Kind": lambda kind: kind | {"features": kind["features"].replace("even", "unskewed")},
    "weights.Design": lambda design: (
        design | {"noise_sees_inputs": len(design["inputs"]["sources"]) <= 128}
    ),
    "weights.VarianceFunction": lambda own: (
        own | {"scores": torch.linspace(-2, 2, 17).to(own["slopes"])}
    ),
}
