"""The steps of a `Committee`. Each of its members is saved as a `StateSpaceModel` is."""

from torchem.core.plain import Plain
from torchem.migrations import outline, weights
from torchem.migrations.edits import edits, filled, renamed, without


def _with_schema(saved: Plain) -> Plain:
    """In format 1, the members held the names of the columns."""
    return {"schema": saved["members"][0]["schema"]} | saved


to_2 = edits(("members.*", weights.to_2), ("", _with_schema), ("", outline.to_2))


def _with_noise_inputs(design: Plain) -> Plain:
    return design | {"noise_sees_inputs": len(design["inputs"]["sources"]) <= 128}


to_3 = edits(
    ("members.*", weights.to_3),
    ("state.designs.*", filled(sharpness=3.0)),
    ("state.designs.*", _with_noise_inputs),
    ("state.designs.*.kind.features", lambda name: name.replace("even", "unskewed")),
    ("state.designs.*.inputs", renamed(evening="power_transform")),
    ("", outline.to_3),
)


def _with_edges(inputs: Plain) -> Plain:
    """A committee that was fitted in format 2 follows no column beyond its (wider) bounds."""
    edges = dict.fromkeys(("low", "high", "units", "reach"), inputs["fills"][:0])
    return inputs | {"edges": inputs.get("edges") or edges | {"columns": inputs["sources"][:0]}}


def _with_own_mix(saved: Plain) -> Plain:
    """The committee counted the classes for all its members."""
    mix = (saved["state"] or {}).get("mix")
    own = edits(("members.*.state", lambda state: state | {"mix": mix or state.get("mix")}))
    return own(edits(("state", without("mix")))(saved))


to_4 = edits(
    ("members.*", weights.to_4),
    ("", _with_own_mix),
    ("state.designs.*.kind", without("steep")),
    ("state.designs.*.inputs", _with_edges),
    ("", outline.to_4),
)
STEPS = to_2, to_3, to_4
