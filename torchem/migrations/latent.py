"""The steps of a `LatentDynamics`."""

import math

from torchem.core.plain import Plain
from torchem.migrations import outline
from torchem.migrations.edits import Change, edits, filled, only, renamed, without


def _each_map(change: Change, others: str) -> Change:
    """To f and g of every system in a state. `others` is the key of the ensemble's members."""
    return edits(
        ("result.system|for_new_rows.f|g", change),
        (f"result.{others}.*.system|for_new_rows.f|g", change),
        ("run.system|best.f|g", change),
        ("run.candidates|members.*.system.f|g", change),
    )


_KEYS = "format", "fingerprint", "result", "run"

to_2 = edits(
    ("", lambda saved: outline.sequences_nested(saved, _KEYS, has_inputs=True)),
    ("state.result.inputs", outline.scaling),
    ("state.result.companions.*.inputs", outline.scaling),
    ("state", _each_map(edits(("arguments|results", outline.scaling)), "companions")),
    ("", outline.to_2),
)


def _queued(run: Plain) -> Plain:
    """A run from before the queue of steps goes on in the same stage, with the systems it had."""
    if "steps" in run:
        return run
    linear, refined, final = 0, 2, 3
    stage = ("linear", "nonlinear", "refined").index(run["kind"])

    def candidate(system: Plain, kind: str, loss: float) -> Plain:
        return {"system": system, "loss": loss, "horizon": 128 * (kind == "refined")}

    progress = only("system", "means")(run)
    if run["best"]:
        verdict = run["verdict"]
        # That loss was a weighted sum of two logs, and a candidate's is their weighted mean.
        loss = verdict["loss"] / 1.3
        progress["candidates"] = [candidate(run["best"], verdict["kind"], loss)]
    if run["last"]:
        members = [candidate(run["system"], run["kind"], math.inf)] if run["best"] else []
        return progress | {"steps": [], "stage": final, "members": members}
    steps = [("em", stage)] * (0 if stage == refined else max(0, 20 - run["age"]))
    steps += [("bend", linear)] if stage == linear else [("refine", refined), ("choose", final)]
    return progress | {"steps": [{"action": a, "stage": b} for a, b in steps], "stage": stage}


def _with_fade(function: Plain) -> Plain:
    return function | {"fade_from": 1.0, "fade_to": 2.0} if "line" in function else function


_member_to_3 = edits(
    ("", renamed(companions="others", doubt="covariance")),
    ("", filled(temperature=1.5, trim=0.3)),
    ("covariance", renamed(pinned="leverage")),
)
to_3 = edits(
    ("state", renamed(followed="online")),
    ("state.result", _member_to_3),
    ("state.result.others.*", _member_to_3),
    ("state.run", _queued),
    ("state", _each_map(_with_fade, "others")),
    ("", outline.to_3),
)


def _with_form(function: Plain) -> Plain:
    """Only a network of tanh units said what it was."""
    if "centres" not in function:
        return function | {"form": "module"}
    return {"form": "guarded" if "line" in function else "basis"} | function


def _with_mixing(member: Plain) -> Plain:
    """Members without a loss weighed the same, and others at first by 1 / std."""
    mixing = only("temperature", "trim")(member)
    if member.get("loss") is None:
        mixing |= {"power": 0.0, "trim": 0.0, "variance_trim": 0.0}
    elif member.get("by_precision"):
        mixing |= {"power": 1.0, "variance_trim": 0.0}
    else:
        mixing |= {"power": 0.5, "variance_trim": mixing["trim"]}
    rest = without("temperature", "trim", "by_precision")(member)
    return rest | {"loss": member.get("loss") or 0.0, "mixing": mixing}


to_4 = edits(
    ("state", _each_map(_with_form, "others")),
    ("state.result", _with_mixing),
    ("state.result.others.*", _with_mixing),
    ("", outline.to_4),
)
STEPS = to_2, to_3, to_4
