"""What a model of a network's weights has learned, and the run in progress."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from torchem.core.plain import UNSAVED, Plain, from_plain
from torchem.family.version_1 import named
from torchem.numerics.jacobians.flat import FlatNetwork
from torchem.weights.calibration import Calibration
from torchem.weights.e_step.problem import Parameters
from torchem.weights.e_step.smoothing import Path
from torchem.weights.left_out import LeftOut
from torchem.weights.online.stream import Stream
from torchem.weights.online.windowed import WINDOW
from torchem.weights.posterior import Posterior
from torchem.weights.start import Course
from torchem.weights.units import Units


@dataclass
class Run:
    #: What the next E-step starts from.
    parameters: Parameters
    path: Path
    best_parameters: Parameters
    best_path: Path
    course: Course
    #: Identifies the data, so that a run is not carried on with other rows.
    fingerprint: list[float]
    #: The form of the covariance, which a resumed run keeps whatever memory is then free.
    form: str
    best_merit: float = -math.inf


@dataclass
class State:
    units: Units
    #: "dates", "numbers", or None for a model that counts rows.
    clock: str | None = None
    stream: Stream = field(default_factory=Stream)
    #: None until the first iteration is done.
    posterior: Posterior | None = None
    run: Run | None = None
    #: These two are made at the end of a fit.
    left_out: LeftOut | None = None
    calibration: Calibration = field(default_factory=Calibration)
    #: The least and the greatest value of each input in the fit and since.
    bounds: Tensor | None = None
    newcomer: "Newcomer | None" = None
    #: The network's private copy, which may hold tensors from inside vmap and is soon remade.
    flat: FlatNetwork | None = field(default=None, metadata=UNSAVED)

    @property
    def fitted(self) -> Posterior:
        assert self.posterior is not None
        return self.posterior

    def __getstate__(self) -> Plain:
        return vars(self) | {"flat": None}


@dataclass
class Newcomer:
    """The second filter of a stream. It has no posterior until the first update."""

    state: State
    #: For each output, the two sums of the least squares that give its share.
    sums: Tensor


def from_version_1(state: Plain) -> Plain:
    if state["posterior"] is None:
        return {"state": None, "schema": None}
    names, stream, run, units = state["columns"], state["stream"], state["run"], state["units"]
    memory = stream.get("memory", {})
    rule = stream.get("rule") and {"fitted": False} | memory | {"form": stream["rule"]}
    if stream.get("rule") == "em":
        outputs = len(from_plain(Posterior, state["posterior"]).parameters.R)
        rule["window"] = _window(memory, outputs)
    new = state | {
        "clock": names.get("times", "numbers"),
        "stream": stream | {"rule": rule, "rank": memory.get("rank")},
        "run": run and run | {"course": _course(run["memory"])},
    }
    shape, _, labels = units["layout"]
    exclusive = bool(labels and labels[1])
    sizes = math.prod(units["input_shape"]), 1 if exclusive else math.prod(shape)
    schema = named(names["x"], sizes[0], names["y"], sizes[1])
    if schema and not (exclusive and len(schema["targets"]) > 1):
        schema["classes"] = labels
    return {"state": new, "schema": schema}


def _window(memory: Plain, outputs: int) -> Plain:
    mean, rows = memory["mean"], memory["rows"]
    shapes = {"G": (outputs, len(mean)), "z": (outputs,), "steps": (), "seen": (outputs,)}
    parts = {name: mean.new_zeros(WINDOW, *shape) for name, shape in shapes.items()}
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
