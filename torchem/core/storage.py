"""Model files: tensors and plain values only, so that opening one runs no code from it."""

import io
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchem.core import files
from torchem.core.contract import EMModel
from torchem.errors import TorchemError
from torchem.networks import snapshot

FORMAT = "torchem.model"
VERSION = 1
#: The model's file in a run folder.
MODEL_FILE = "model.pt"
#: Where a Lightning checkpoint holds the same contents as a model file.
CHECKPOINT_KEY = "torchem"


def _families() -> dict[str, type[EMModel]]:
    """The only classes that a file can name."""
    # They import this module.
    from torchem.latent.model import LatentDynamics
    from torchem.switching.model import SwitchingAR
    from torchem.weights.committee import Committee
    from torchem.weights.model import StateSpaceModel

    return {
        family.__name__: family
        for family in (StateSpaceModel, Committee, LatentDynamics, SwitchingAR)
    }


def save(model: EMModel, path: str | os.PathLike[str]) -> None:
    """Write the file whole or not at all. An existing folder gets a `model.pt`."""
    buffer = io.BytesIO()
    try:
        torch.save(pack(model), buffer)
        # Better to learn now than on the day the file is needed that it cannot be read.
        torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise TorchemError(
            "The model holds an object that a file cannot keep. Its metadata and state may hold "
            "only tensors, strings, Python numbers, booleans, None, lists, tuples and dicts."
        ) from error
    files.write(_file(path).resolve(), buffer.getvalue())


def load(
    path: str | os.PathLike[str],
    network: Any = None,
    *,
    model_class: type[EMModel] | None = None,
) -> Any:
    """Open a model file, a run folder or an `EMLoop` checkpoint.

    Args:
        path: The file or folder.
        network: A module to fill with the saved state, if the file cannot rebuild its own. For
            `LatentDynamics` with two modules, the pair of them. For `SwitchingAR`, its noise
            function.
        model_class: The subclass that was saved, if one was.
    """
    file = _file(path)
    contents = unpack(file)
    try:
        build: Any = _model_class(contents, model_class)
        if isinstance(network, tuple):
            network = nn.Sequential(*network)
        if contents["network"] is not None:
            network = snapshot.restore(contents["network"], network)
        model = build._rebuilt(network, contents["settings"])
        model.load_state_dict(contents["state"])
        model.metadata = contents["metadata"]
    except KeyError as error:
        raise TorchemError(f"{file} is damaged: it lacks the entry {error}.") from error
    return model


def unpack(file: Path) -> dict[str, Any]:
    """The contents of a model file, or the same from a checkpoint."""
    contents = read(file)
    if isinstance(contents, dict):
        contents = contents.get(CHECKPOINT_KEY, contents)
    check_format(contents, str(file))
    return contents


def pack(model: EMModel) -> dict[str, Any]:
    """The contents of a model file."""
    network = getattr(model, "network", None)
    names = (name for name, family in _families().items() if isinstance(model, family))
    return {
        "format": FORMAT,
        "version": VERSION,
        "family": next(names, None),
        "subclass": None if type(model) in _families().values() else type(model).__name__,
        "settings": getattr(model, "settings", dict)(),
        "network": None if network is None else snapshot.take(network),
        "state": model.state_dict(),
        "metadata": getattr(model, "metadata", {}),
    }


def check_format(contents: Any, source: str) -> None:
    known = isinstance(contents, dict) and contents.get("format") == FORMAT
    if not known or not isinstance(contents.get("version"), int):
        raise TorchemError(f"{source} is not a torchem model. Model files come from model.save().")
    if contents["version"] > VERSION:
        raise TorchemError(
            f"{source} has format version {contents['version']}, and this torchem reads up to "
            f"version {VERSION}. Upgrade torchem."
        )
    for key in ("settings", "state", "metadata"):
        if not isinstance(contents.get(key), dict):
            raise TorchemError(f"{source} is damaged: it lacks the entry {key!r}.")


def _model_class(contents: dict[str, Any], chosen: type[EMModel] | None) -> type[EMModel]:
    name, subclass = contents["family"], contents["subclass"]
    family = EMModel if name is None else _families().get(name)
    if family is None:
        raise TorchemError(f"This torchem has no model family {name!r}. Upgrade torchem.")
    if chosen is None and subclass is not None:
        raise TorchemError(
            f"The file holds a {subclass}, whose code it does not contain. Import the class and "
            f"pass it: torchem.load(path, model_class={subclass})."
        )
    if chosen is not None and not (isinstance(chosen, type) and issubclass(chosen, family)):
        raise TorchemError(f"model_class must be a subclass of {family.__name__}, not {chosen!r}.")
    return chosen or family


def _file(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    return file / MODEL_FILE if file.is_dir() else file


def read(file: Path) -> Any:
    """Whatever plain values the file holds, once its checksums agree."""
    try:
        data = io.BytesIO(file.read_bytes())
    except FileNotFoundError:
        raise TorchemError(f"There is no model file at {file}.") from None
    except OSError as error:
        raise TorchemError(f"Cannot read {file}: {error.strerror}.") from error
    try:
        _check_sums(data)
        return torch.load(data, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        # torch's own message suggests turning the protection off.
        raise TorchemError(
            f"{file} is not a torchem model: it holds Python objects, which torchem does not "
            "load. Model files come from model.save()."
        ) from None
    except Exception as error:  # A broken archive can fail in almost any way.
        raise TorchemError(
            f"{file} is truncated, damaged or not a torchem model. Copy or save it again."
        ) from error


def _check_sums(data: io.BytesIO) -> None:
    """torch.load ignores the archive's checksums, and would take damaged weights as they are."""
    with zipfile.ZipFile(data) as archive:
        for member in archive.infolist():
            if member.CRC:  # torch can be told to write none.
                archive.read(member)
    data.seek(0)
