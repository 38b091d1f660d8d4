"""`EMModel`: what every family shares beyond the EM steps. A file is settings, schema and state."""

import copy
import inspect
import os
from collections.abc import Iterable, Iterator
from html import escape
from typing import TYPE_CHECKING, Any, NoReturn, Self, get_type_hints

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchem import migrations
from torchem.core import registry, storage
from torchem.core.arguments import flag, suggesting
from torchem.core.atomic import Guarded, Snapshot
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, Record, Trainable
from torchem.core.format import VERSION, check_keys
from torchem.core.plain import Completions, Plain, from_plain, on_device, to_plain
from torchem.core.prediction import Prediction, placed
from torchem.data import given
from torchem.data.arrays import InputsError, as_inputs, as_targets
from torchem.data.frames import placeholders
from torchem.data.rows import Batch
from torchem.data.schema import Schema
from torchem.errors import TorchemError, listed
from torchem.networks import snapshot
from torchem.numerics.devices import device_of, working_device

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most rows, and numbers in their inputs, that a model keeps for `plot`.
_SHOWN_ROWS, _SHOWN_NUMBERS = 2000, 2**20


@suggesting
class EMModel(Guarded, Trainable):
    """The base of every model family, and of your own.

    A family writes `begin`, `e_step`, `m_step` and `predict_rows`, and keeps what it learns in
    `state`, annotated as a dataclass or a named tuple of tensors and plain values. It stores each
    argument of its constructor under the same name. Fitting, data frames, saving, resuming and the
    commands then work as they do for the built-in families.
    """

    #: What has been learned. None before the first `begin`.
    state: Any
    #: Some training rows, for `plot`.
    _sample: tuple[Any, ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self.state = None
        #: How a table's columns become the model's rows. None after a fit on bare arrays.
        self.schema: Schema | None = None
        #: Plain values of the user's own, saved with the model.
        self.metadata: Plain = {}

    def fit(
        self,
        x: Any,
        y: Any,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        progress: bool = True,
    ) -> Self:
        """Train by EM. `begin` gets the rows as one batch of float64 matrices.

        Args:
            x: The inputs, shaped (rows, ...), or a data frame.
            y: The targets, shaped (rows,) or (rows, targets), with NaN for a missing one.
            max_iter: The most iterations.
            tol: The gain in nats per observed value that counts as none. 0 runs every iteration.
            progress: Whether to show a progress bar.

        Returns:
            This model.
        """
        data = given.for_training(x, y)
        matrices = _matrices(data.joined())
        self._fit(matrices, data.schema, max_iter, tol, progress)
        self._keep_for_plot(Batch(*matrices))
        return self

    def predict(self, x: Any) -> Prediction:
        """A `Prediction` for x: an array (rows, ...), or a frame with the training columns."""
        self._fitted()
        rows = given.Reader(self.schema).whole(Batch(x))
        parts = [
            (self.predict_rows(_matrix(as_inputs(part.rows.x))), part.places)
            for part in rows.to_predict()
        ]
        return self._named(placed(parts, rows.size))

    def predict_rows(self, x: Tensor) -> Prediction:
        """A family's own prediction, for float64 inputs shaped (rows, columns)."""
        raise NotImplementedError(f"{type(self).__name__} has no predict_rows; call its predict.")

    def score_batch(self, batch: Any) -> Record:
        """`{"mse": ...}` for a batch (x, y), summed over the targets."""
        x, y = _matrices(Batch.joined([batch]))
        errors = y - self.predict_rows(x).mean.reshape(y.shape)
        return {"mse": float(errors.square().nanmean(0).nansum())}

    def save(self, path: str | os.PathLike[str], frozen: bool = True) -> None:
        """Write the model to a file, whole or not at all.

        Args:
            path: The file. A folder gets a `model.pt`.
            frozen: False leaves out the weights that require no gradient, as for a LoRA adapter.
                `torchem.load(path, network=network)` then takes them from `network`.
        """
        self._fitted()
        if self._turns.unfinished is not None:
            raise TorchemError("save() cannot run inside update(). Let that end, or interrupt it.")
        contents, network = self._contents(), getattr(self, "network", None)
        if not flag("frozen", frozen) and network is not None and contents["network"] is not None:
            contents["network"] = snapshot.without_frozen(contents["network"], network)
        storage.write_model(contents, path)

    def to(self, device: str | torch.device) -> Self:
        """Move the network and all that has been learned to a device. Returns this model."""
        self._device = working_device(torch.device(device))
        if isinstance(network := getattr(self, "network", None), nn.Module):
            network.to(device)
        if self.state is not None:
            self.load_state_dict(on_device(self.state_dict(), self._device))
        return self

    def plot(self, *data: Any) -> "Figure":
        """The main figure of the report, such as the predictions against the data.

        Args:
            data: The rows to show, as `fit` takes them. By default, some of the last `fit`'s. A
                model that was loaded has none, and then shows how its training went.
        """
        from torchem.report import convergence  # matplotlib is slow to import.

        self._fitted()
        if (rows := data or self._sample) and (picture := self._picture(*rows)):
            return picture.figure
        if not self.history:
            raise TorchemError("Give plot() the rows to show, as fit() takes them.")
        outputs = sum(key.startswith("R_") for key in self.history[-1])
        names = self.schema.outputs if self.schema else placeholders(max(1, outputs), "y")
        return convergence.draw(self.history, names).figure

    def _picture(self, *data: Any) -> Any:
        from torchem.report import fit

        x, y = data[:2]
        prediction, y = self.predict(x), _matrix(as_targets(given.targets_of(self.schema, y)))
        return fit.against_predictions(
            self.schema.outputs if self.schema else placeholders(y.shape[1], "y"), y, prediction
        )

    def _keep_for_plot(self, batch: Batch, in_order: bool = False) -> None:
        """The last rows if they are `in_order`, or else rows from all over. No file gets them."""
        rows = batch.rows
        count = min(rows, _SHOWN_ROWS, _SHOWN_NUMBERS // batch.x[0].numel())
        places = np.arange(rows) if in_order else np.random.default_rng(0).permutation(rows)
        places = np.sort(places[rows - count :])
        if count:
            self._sample = tuple(
                given.taken(part, places) for part in batch[:3] if part is not None
            )

    def _facts(self) -> dict[str, str]:
        """For the summary in a notebook."""
        if not self.history:
            return {"Iterations": "none yet"}
        ending = "converged" if self.converged else "not converged"
        facts = {"Iterations": f"{len(self.history):,}, {ending}"}
        facts["Log-likelihood"] = f"{self.history[-1]['log_likelihood']:,.1f}"
        return facts | ({"Targets": ", ".join(self.schema.targets[:8])} if self.schema else {})

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>"
            for name, value in self._facts().items()
        )
        return f"<table><caption>{escape(type(self).__name__)}</caption>{rows}</table>"

    def __getstate__(self) -> Plain:
        return vars(self) | {"_sample": ()}

    def settings(self) -> Plain:
        """The constructor's arguments, other than a network."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if name != "network"}

    def state_dict(self) -> Plain:
        """Everything learned, and any run in progress, as tensors and plain values."""
        names = ("history", "converged", "schema", "state")
        return {"version": VERSION} | {name: to_plain(getattr(self, name)) for name in names}

    def load_state_dict(self, state: Plain) -> None:
        """The inverse of `state_dict`, of this release or an earlier one."""
        state = self._migrated(state)
        kind = get_type_hints(type(self))["state"]
        self.state = from_plain(kind, state["state"], self._completions())
        self.history = to_plain(state["history"])
        self.converged = state["converged"]
        self.schema = from_plain(Schema, state["schema"])

    def _migrated(self, state: Plain) -> Plain:
        return migrations.of_state(state, self._families())

    def _families(self) -> Iterator[str]:
        """The registered names of the model's class and of its bases, the nearest first."""
        return filter(None, map(registry.name_of, type(self).__mro__[:-2]))

    def _changed_by_update(self) -> Iterable[Any]:
        return [part for part in vars(self).values() if isinstance(part, nn.Module)]

    def _completions(self) -> Completions:
        """For the parts of `state` that their annotation alone cannot rebuild."""
        return {}

    def _fitted(self) -> Any:
        return self._untrained() if self.state is None else self.state

    def _untrained(self) -> NoReturn:
        raise TorchemError("The model has not been trained yet: call fit() first.")

    def _fit(
        self, batch: Any, schema: Schema | None, max_iter: int, tol: float, progress: bool
    ) -> Self:
        """A new run on a batch of all the rows, or on `Data`. A failure leaves an earlier fit."""
        from torchem.training.fit import fit  # Lightning takes seconds to import.

        earlier, was_fitted = Snapshot(self), bool(self.history) or self.state is not None
        self._forget()
        self.history, self.converged, self.schema, self._sample = [], False, schema, ()
        try:
            fit(self, batch, max_iter, tol, progress)
        except Exception as error:
            # A first fit that breaks off keeps its best state so far.
            if was_fitted or isinstance(error, TorchemError):
                earlier.restore()
            if isinstance(error, InputsError) and schema and schema.features != schema.inputs:
                error.args = (f"{error} The table's inputs are {listed(schema.features)}.",)
            raise
        return self

    def _forget(self) -> None:
        """Make the next `begin` start anew."""
        self.state = None

    def _contents(self) -> Plain:
        network, kind = getattr(self, "network", None), type(self)
        return {
            "format": storage.FORMAT,
            "version": VERSION,
            "family": next(self._families(), None),
            "subclass": None if registry.name_of(kind) else kind.__name__,
            "settings": tree_map_only(np.generic, np.generic.item, self._saved_settings()),
            "network": None if network is None else snapshot.take(network, self._examples()),
            "state": self.state_dict(),
            "metadata": self.metadata,
        }

    def _saved_settings(self) -> Plain:
        return self.settings()

    def _examples(self) -> dict[str, Tensor]:
        """Made-up inputs for the network, or for its parts by name."""
        return {}

    def _named(self, prediction: Any) -> Any:
        """A prediction that finds its targets by name in a frame."""
        prediction._names = self.schema.targets if self.schema else []
        return prediction

    def _resume(self, contents: Plain, device: torch.device) -> None:
        present, contents = self._saved_settings(), migrations.of_file(contents)
        for name, value in contents["settings"].items():
            if name in migrations.now_automatic(contents) and present.get(name) == "auto":
                self._keep_setting(name, value)
            elif name not in present or not _equal(value, present[name]):
                raise TorchemError(
                    f"The checkpoint's model has {name}={value!r}, but this one has "
                    f"{present.get(name)!r}. Resume with the same settings, or start a new run."
                )
        if contents["network"] is not None:
            snapshot.restore(contents["network"], getattr(self, "network", None))
        self.load_state_dict(on_device(contents["state"], device))

    def _keep_setting(self, name: str, value: Any) -> None:
        """Take a resumed run's value for a setting that was left at "auto"."""
        setattr(self, name, value)

    @classmethod
    def _rebuilt(cls, network: Any, settings: Plain) -> Self:
        """An untrained model like the one that was saved."""
        return cls(*[] if network is None else [network], **settings)


@torch.inference_mode(False)
@suggesting
def load(
    path: str | os.PathLike[str],
    network: Any = None,
    *,
    model_class: type[EMModel] | None = None,
    likelihood: nn.Module | None = None,
) -> Any:
    """Open a model file, a run folder or an `EMLoop` checkpoint.

    Args:
        path: The file or folder.
        network: A module to fill with the saved state, if the file cannot rebuild its own. For
            `LatentDynamics` with two modules, the pair of them. For `SwitchingAR`, its noise
            function. After `save(frozen=False)`, it must have the frozen weights of the training.
        model_class: The subclass that was saved, if one was.
        likelihood: A `Likelihood` of the class that the model was trained with, to be filled.

    Returns:
        The model, on the device of `network`, or else on the CPU.
    """
    file = storage.file_at(path)
    try:
        contents = migrations.of_file(storage.unpack(file))
        kind = _model_class(contents["family"], contents["subclass"], model_class)
        if isinstance(network, tuple):
            network = nn.Sequential(*network)
        if contents["network"] is not None:
            network = snapshot.restore(contents["network"], network)
        try:
            model = kind._rebuilt(
                network, contents["settings"] | _own_likelihood(contents, likelihood)
            )
        except TypeError as error:
            raise TorchemError(
                f"{file} has settings that {kind.__name__} lacks: {error}"
            ) from error
        # A switching model's noise function comes as `network` too.
        device = device_of(network if isinstance(network, nn.Module) else None)
        model.load_state_dict(on_device(contents["state"], working_device(device)))
        # A model may keep a `state_dict` of its own making, so only it can convert an earlier one.
        if contents["version"] == VERSION:
            check_keys("state", contents["state"], known=model.state_dict())
        model.metadata = contents["metadata"]
    except KeyError as error:
        raise TorchemError(f"{file} is damaged: it lacks the entry {error}.") from error
    return model


def _own_likelihood(contents: Plain, given: Any) -> Plain:
    """The setting that the file cannot hold, if there is one."""
    if "likelihood" not in contents:
        if given is not None:
            raise TorchemError(
                "The saved model has no likelihood of your own. Leave likelihood out."
            )
        return {}
    name, saved = contents["settings"]["likelihood"]["class"], contents["likelihood"]
    if type(given).__name__ != name:
        raise TorchemError(
            f"The model was trained with the likelihood {name}, whose code the file lacks. "
            f"Build it as for training and pass it: torchem.load(path, likelihood={name}())."
        )
    try:
        copy.deepcopy(given).load_state_dict(saved)
    except RuntimeError as error:
        raise TorchemError(f"The likelihood does not match the saved {name}: {error}") from error
    given.load_state_dict(saved)
    return {"likelihood": given}


def _model_class(name: str | None, subclass: str | None, chosen: Any) -> type[EMModel]:
    family = EMModel if name is None else registry.model_class(name)
    if chosen is None and subclass is not None:
        raise TorchemError(
            f"The file holds a {subclass}, whose code it does not contain. Import the class and "
            f"pass it: torchem.load(path, model_class={subclass})."
        )
    if chosen is not None and not (isinstance(chosen, type) and issubclass(chosen, family)):
        raise TorchemError(f"model_class must be a subclass of {family.__name__}, not {chosen!r}.")
    return chosen or family


def _matrices(batch: Batch) -> tuple[Tensor, ...]:
    return tuple(map(_matrix, batch.checked()[:2]))


def _matrix(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).double()


def _equal(saved: Any, other: Any) -> bool:
    if isinstance(saved, Tensor) and isinstance(other, Tensor):
        return torch.equal(saved.cpu(), other.cpu())
    return type(saved) is type(other) and saved == other
