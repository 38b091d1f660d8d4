"""Train PyTorch networks by expectation-maximisation with a Kalman smoother over the weights."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchem.errors import TorchemError, TorchemWarning

if TYPE_CHECKING:
    from torchem.core.prediction import Prediction
    from torchem.core.storage import load
    from torchem.core.tasks import on_ray
    from torchem.latent.model import LatentDynamics
    from torchem.switching.model import SwitchingAR
    from torchem.training.loop import EMLoop
    from torchem.weights.committee import Committee
    from torchem.weights.model import StateSpaceModel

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
    "Committee": "weights.committee",
    "EMLoop": "training.loop",
    "LatentDynamics": "latent.model",
    "Prediction": "core.prediction",
    "StateSpaceModel": "weights.model",
    "SwitchingAR": "switching.model",
    "load": "core.storage",
    "on_ray": "core.tasks",
}


def __getattr__(name: str) -> Any:
    if name == "networks":
        return import_module("torchem.networks")
    if name in _HOMES:
        return getattr(import_module(f"torchem.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
