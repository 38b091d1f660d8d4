"""Train PyTorch networks by expectation-maximisation with a Kalman smoother over the weights."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchem.core import registry
from torchem.errors import TorchemError, TorchemWarning

if TYPE_CHECKING:
    from torchem.core.prediction import Prediction as Prediction
    from torchem.core.tasks import on_ray as on_ray
    from torchem.family.model import EMModel as EMModel
    from torchem.family.model import load as load
    from torchem.forecast.model import Forecaster as Forecaster
    from torchem.latent.model import LatentDynamics as LatentDynamics
    from torchem.switching.model import SwitchingAR as SwitchingAR
    from torchem.training.loop import EMLoop as EMLoop
    from torchem.weights.committee.model import Committee as Committee
    from torchem.weights.likelihoods.custom import Likelihood as Likelihood
    from torchem.weights.model import StateSpaceModel as StateSpaceModel

# torch and Lightning take seconds to import. `torchem --help` needs neither, and predicting
# needs no Lightning.
_HOMES = {
    "Committee": "weights.committee.model",
    "EMLoop": "training.loop",
    "EMModel": "family.model",
    "Forecaster": "forecast.model",
    "LatentDynamics": "latent.model",
    "Likelihood": "weights.likelihoods.custom",
    "Prediction": "core.prediction",
    "StateSpaceModel": "weights.model",
    "SwitchingAR": "switching.model",
    "load": "family.model",
    "on_ray": "core.tasks",
}

__all__ = ["TorchemError", "TorchemWarning", *_HOMES]

for _folder in ("weights", "forecast", "latent", "switching"):
    registry.BUILT_IN[_folder] = registry.Family(
        {
            name: f"torchem.{home}:{name}"
            for name, home in _HOMES.items()
            if _folder in home and name != "Likelihood"
        },
        f"torchem.{_folder}.command:{_folder.title()}Command",
    )


def __getattr__(name: str) -> Any:
    if name == "networks":
        return import_module("torchem.networks")
    if name in _HOMES:
        return getattr(import_module(f"torchem.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
