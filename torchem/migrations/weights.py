"""The steps of a `StateSpaceModel`."""

import math
from itertools import groupby

import torch
from torch import Tensor

from torchem.core.plain import Plain
from torchem.migrations import learned, outline
from torchem.migrations.edits import Change, edits, filled, named, only, renamed, without


def _each_state(*changes: tuple[str, Change]) -> Change:
    """To the model's state, and then to that of its restarted filter."""
    return edits(("state", edits(*changes)), ("state.restarted.state", edits(*changes)))


# Format 1 had tuples for some records, and a loose `memory` in the stream and in the run.

#: The rows of an online window.
_WINDOW = 24
_RULE_KEYS = {
    "em": ("doubt", "fitted", "window"),
    "evidence": ("rows", "squares", "alpha"),
    "map": ("rows", "squares", "alpha"),
    "sutton": ("trace",),
    "jazwinski": ("G", "e"),
}


def _nested(saved: Plain) -> Plain:
    keys = "units", "clock", "stream", "posterior", "run"
    names = saved["columns"]
    saved = without("columns")(saved) | {"clock": names.get("times", "numbers")}
    if saved["posterior"] is None:
        return outline.nested(saved, keys, False, None)
    shape, _, labels = saved["units"]["layout"]
    is_exclusive = bool(labels and labels[1])
    inputs = math.prod(saved["units"]["input_shape"])
    outputs = math.prod(shape)
    schema = outline.schema_of(names["x"], inputs, names["y"], 1 if is_exclusive else outputs)
    if schema and not (is_exclusive and len(schema["targets"]) > 1):
        schema["classes"] = labels
    return outline.nested(saved | {"stream": _stream(saved["stream"], outputs)}, keys, True, schema)


def _stream(stream: Plain, outputs: int) -> Plain:
    form = stream.get("rule")
    memory = stream.get("memory", {})
    if form == "em":
        memory = {"fitted": False, "window": _window(memory, outputs)} | memory
    rule = form and only(*_RULE_KEYS.get(form, ()))(memory) | {"form": form}
    kept = only("learned_until", "last_rows", "waited", "first_weights", "early")(stream)
    return kept | {"rule": rule, "rank": memory.get("rank")}


def _window(memory: Plain, outputs: int) -> Plain:
    mean, rows = memory["mean"], memory["rows"]
    shapes = {"G": (outputs, len(mean)), "z": (outputs,), "steps": (), "seen": (outputs,)}
    parts = {name: mean.new_zeros(_WINDOW, *shape) for name, shape in shapes.items()}
    for place, row in enumerate(rows):
        for part, value in zip(parts.values(), row, strict=True):
            part[place] = value
    return parts | {"mean": mean, "P": memory["P"], "count": len(rows)}


_course = edits(
    ("", renamed(settled_for="since_switch")),
    ("origin", lambda origin: (origin["weights"], origin["parameters"])),
)
to_2 = edits(
    ("", _nested),
    ("state.units.inputs|targets", outline.scaling),
    ("state.units.layout", named("shape", "dtype", "labels")),
    ("state.units.layout.labels", outline.labels),
    ("state.stream.early", named("x", "y", "times")),
    ("state.run", renamed(memory="course")),
    ("state.run.course", _course),
    ("state.run.course.rival", renamed(memory="course")),
    ("state.run.course.rival.course", _course),
    ("", outline.to_2),
)

# Format 2 had other names for some keys, and left some constants to the code.


def _with_scores(function: Plain) -> Plain:
    scores = torch.linspace(-2, 2, 17).to(function["slopes"])
    return function | {"scores": scores, "largest_input": 3.0}


_parameters = edits(
    ("", renamed(shape="variance_function")),
    ("variance_function", renamed(doubt="covariance")),
    ("variance_function", _with_scores),
)
_progress = edits(
    ("", renamed(age="iteration", rival="first_start")),
    ("", filled(hold=15)),
    ("origin", lambda origin: (origin[0], _parameters(origin[1]))),
)
to_3 = edits(
    ("state", renamed(newcomer="restarted")),
    (
        "",
        _each_state(
            ("", renamed(newcomer="restarted")),
            ("stream.rule", renamed(doubt="log_covariance")),
            ("stream.gate", renamed(doubt="pending", doubted="outliers")),
            ("posterior", renamed(uncertainty="covariance")),
            ("posterior.parameters", _parameters),
            ("run", renamed(course="progress", best_merit="best_objective")),
            ("run.parameters|best_parameters", _parameters),
            ("run.progress", _progress),
            ("run.progress.first_start", renamed(merit="objective", course="progress")),
            ("run.progress.first_start.parameters", _parameters),
            ("run.progress.first_start.progress", _progress),
        ),
    ),
    ("", outline.to_3),
)


def _stacked(blocks: list[Tensor]) -> list[Tensor]:
    """A Kronecker factor's blocks of one width have become one tensor."""
    if blocks[0].ndim == 1:
        return blocks
    return [torch.stack([*alike]) for _, alike in groupby(blocks, len)]


def _with_window(stream: Plain) -> Plain:
    """The rule held it."""
    return stream | {"window": (stream.get("rule") or {}).get("window")}


def _weighed(rows: Plain) -> Plain:
    if rows.get("weights") is not None:
        return rows
    return rows | {
        "weights": torch.ones(len(rows["y"]), dtype=torch.float64, device=rows["y"].device)
    }


def _with_class_features(covariance: Plain) -> Plain:
    """A Kronecker form's moments were those of the inputs, with no correlations."""
    if (moments := covariance.get("class_moments")) is not None:
        sketch = moments.new_zeros(moments.shape[1], 0, moments.shape[2])
        covariance = covariance | {
            "class_features": {"module": "", "moments": moments, "sketch": sketch}
        }
    return without("class_moments")(covariance)


to_4 = edits(
    ("state.posterior.covariance", _with_class_features),
    ("state.posterior.covariance.layers.*.of_outputs|of_inputs", _stacked),
    ("state.run.progress.memory.filter.factors.*.G|A", _stacked),
    ("", learned.with_ledger),
    (
        "",
        _each_state(
            ("", without("before_leap")),
            ("stream", without("learned_until", "last_rows", "recent_times")),
            ("stream", _with_window),
            ("stream.rule", without("window")),
            ("stream.window", renamed(count="filled")),
            ("stream.gate.pending", renamed(count="filled")),
            ("stream.early", _weighed),
        ),
    ),
    ("", outline.to_4),
)
STEPS = to_2, to_3, to_4
