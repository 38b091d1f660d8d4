"""Saved models of earlier formats, brought to the present one by the chain 1 → 2 → 3 → 4.

Each family has a module, whose `to_2`, `to_3` and `to_4` take a whole `state_dict` one format on.
They find plain values by their place in the file (`edits.py`), and know no model's classes. So to
rename, move or reshape a saved record, add a line to its family's last step. A key that a step
leaves out gets the default of its field.
"""

from collections.abc import Iterable

from torchem.core.format import VERSION
from torchem.core.plain import Plain
from torchem.errors import TorchemError
from torchem.migrations import committee, forecast, latent, outline, switching, weights

#: By the name that a file has for its family. A plugin's `state` is its own affair.
_STEPS = {
    "StateSpaceModel": weights.STEPS,
    "Committee": committee.STEPS,
    "Forecaster": forecast.STEPS,
    "LatentDynamics": latent.STEPS,
    "SwitchingAR": switching.STEPS,
}


def of_state(state: Plain, families: Iterable[str]) -> Plain:
    """A `state_dict` in the present format. `families` are its model's, the nearest base first."""
    version = state.get("version", 2 if "state" in state else 1)
    if version == VERSION:
        return state
    if version > VERSION:
        raise TorchemError(f"The state has format version {version}. Upgrade torchem.")
    steps = next((_STEPS[name] for name in families if name in _STEPS), outline.STEPS)
    for step in steps[version - 1 :]:
        state = step(state)
    return state


def of_file(contents: Plain) -> Plain:
    """A file's contents, with all that lies around its `state_dict` in the present format."""
    for step in outline.FILE_STEPS[contents["version"] - 1 :]:
        contents = step(contents)
    return contents


def now_automatic(contents: Plain) -> list[str]:
    """The settings whose default has become "auto" since. A resumed run keeps what it had."""
    since = {"dynamics": 2, "observation": 2, "drift": 4, "noise": 4}
    return [name for name, version in since.items() if contents["version"] < version]
