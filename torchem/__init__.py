"""Train PyTorch networks by expectation-maximisation with a Kalman smoother over the weights."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchem.errors import TorchemError, TorchemWarning

if TYPE_CHECKING:
    from torchem.models.committee import Committee
    from torchem.models.latent_dynamics import LatentDynamics
    from torchem.models.prediction import Prediction
    from torchem.models.state_space import StateSpaceModel
    from torchem.models.storage import load
    from torchem.models.switching_ar import SwitchingAR
    from torchem.models.tasks import on_ray
    from torchem.training.loop import EMLoop

__all__ = [
    "Committee",
    "EMLoop",
    "LatentDynamics",
    "Prediction",
    "StateSpaceModel",
    "SwitchingAR",
    "TorchemError",
    "TorchemWarning",
    "load",
    "on_ray",
]

# torch and Lightning take seconds to import. `torchem --help` needs neither, and predicting
# needs no Lightning.
_HOMES = {
    "Committee": "models.committee",
    "EMLoop": "training.loop",
    "LatentDynamics": "models.latent_dynamics",
    "Prediction": "models.prediction",
    "StateSpaceModel": "models.state_space",
    "SwitchingAR": "models.switching_ar",
    "load": "models.storage",
    "on_ray": "models.tasks",
}


def __getattr__(name: str) -> Any:
    if name == "networks":
        return import_module("torchem.networks")
    if name in _HOMES:
        return getattr(import_module(f"torchem.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
