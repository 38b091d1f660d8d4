"""Putting the model in a checkpoint back into a model that the user has built."""

from typing import Any

import torch
from lightning_fabric.utilities import move_data_to_device

from torchem.core import storage
from torchem.core.contract import EMModel
from torchem.errors import TorchemError
from torchem.networks import snapshot


def restore(model: EMModel, contents: Any, device: torch.device) -> None:
    storage.check_format(contents, "The checkpoint")
    present: dict[str, Any] = getattr(model, "settings", dict)()
    for name, value in contents["settings"].items():
        if name not in present or not _equal(value, present[name]):
            raise TorchemError(
                f"The checkpoint's model has {name}={value!r}, but this one has "
                f"{present.get(name)!r}. Resume with the same settings, or start a new run."
            )
    if contents["network"] is not None:
        snapshot.restore(contents["network"], getattr(model, "network", None))
    model.load_state_dict(move_data_to_device(contents["state"], device))


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, torch.Tensor) and isinstance(other, torch.Tensor):
        return torch.equal(one.cpu(), other.cpu())
    return type(one) is type(other) and one == other
