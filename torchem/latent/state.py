"""What a fit leaves behind, and its plain form for files."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import nn

from torchem.core.plain import Plain, from_plain
from torchem.core.sequences import Format
from torchem.family.version_1 import named
from torchem.latent.e_step import System
from torchem.latent.fitted import Fitted
from torchem.latent.following import Followed
from torchem.latent.maps.base import Map
from torchem.latent.maps.basis import Basis
from torchem.latent.maps.guard import Guarded
from torchem.latent.maps.network import Network
from torchem.latent.maps.neural import Function, Neural
from torchem.latent.settings import PARTS, Plan
from torchem.latent.stages import FINAL, LINEAR, REFINED, Progress
from torchem.numerics.scaling import Scaling


class Trial(NamedTuple):
    """The best candidate of its sort, with its held-out error over the outputs' spread."""

    states: int
    maps: str
    error: float
    chosen: bool


@dataclass
class State:
    format: Format
    #: Identifies the training rows.
    fingerprint: list[float]
    #: None until the first iteration is done.
    result: Fitted | None = None
    run: Progress | None = None
    trials: list[Trial] = field(default_factory=list)
    followed: Followed | None = None


def from_version_1(state: Plain) -> Plain:
    if (layout := state["format"]) is None:
        return {"state": None, "schema": None}
    sizes = layout["inputs"], math.prod(layout["shape"])
    return {
        "state": state,
        "schema": named(layout["u_names"], sizes[0], layout["y_names"], sizes[1]),
    }


def progress_from(readers: Any, run: Plain) -> Progress:
    """A run of the earlier method goes on in the same stage, with the systems that it had."""
    if "steps" not in run:
        stage = ("linear", "nonlinear", "refined").index(run["kind"])
        ahead = [("em", stage)] * (0 if stage == REFINED else max(0, 20 - run["age"]))
        ends = [("bend", LINEAR)] if stage == LINEAR else [("refine", REFINED), ("choose", FINAL)]
        horizons = {"refined": 128}
        best = (
            [(run["best"], math.nan, horizons.get(run["verdict"]["kind"], 0))]
            if run["best"]
            else []
        )
        run = run | {"steps": ahead + ends, "stage": stage, "candidates": best, "age": 0}
        if run["last"]:
            own = run["system"], math.inf, horizons.get(run["kind"], 0)
            run |= {"steps": [], "stage": FINAL, "members": [own] * bool(best)}
    return from_plain(Progress, run, readers)


def system_from(plan: Plan, state: Plain) -> System:
    """A file holds no module, so that comes from the settings."""
    f, g = (_map_from(state[key], plan, which) for key, which in zip("fg", PARTS, strict=True))
    return System(**state)._replace(f=f, g=g)


def _map_from(state: Plain, plan: Plan, which: str) -> Map:
    if state.get("form") == "network":
        return Network(**{key: part for key, part in state.items() if key != "form"})
    if "centres" in state:
        return (Guarded if "line" in state else Basis)(**state)
    module = plan.kinds[which]
    arguments, results = (from_plain(Scaling, state[key]) for key in ("arguments", "results"))
    assert isinstance(module, nn.Module)
    function = Function(module, 0 * arguments.offset.expand(3, -1), len(results.scale), which)
    return Neural(state["weights"], function, arguments, results)
