"""Train PyTorch networks by expectation-maximisation with a Kalman smoother over the weights."""

from typing import TYPE_CHECKING, Any

from torchem.errors import TorchemError, TorchemWarning
from torchem.models.committee import Committee
from torchem.models.latent_dynamics import LatentDynamics
from torchem.models.prediction import Prediction
from torchem.models.state_space import StateSpaceModel
from torchem.models.storage import load
from torchem.models.switching_ar import SwitchingAR

if TYPE_CHECKING:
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
]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, and loading or predicting does not need it.
    if name == "EMLoop":
        from torchem.training.loop import EMLoop

        return EMLoop
    raise AttributeError(f"module 'torchem' has no attribute {name!r}")
