"""A torch `Dataset` as the rows of a run. Its targets are kept in memory, and its inputs never."""

import math
import traceback
from collections.abc import Iterator, Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data

from torchem.core.arguments import count
from torchem.core.contract import Record, Trainable
from torchem.core.prediction import Prediction, concatenated
from torchem.data.arrays import as_targets
from torchem.data.batches import DEFAULT_BATCH, Arrays, Batch, Data, kept
from torchem.data.builtin import parts
from torchem.data.columns import as_list
from torchem.data.dataset import Dataset, Source
from torchem.data.labels import Label, Labels, distinct_labels
from torchem.data.rows import Rows
from torchem.data.schema import Schema
from torchem.data.shapes import shapes
from torchem.errors import TorchemError, listed
from torchem.family import modules
from torchem.family.modules import Config

#: The keys of a data set's config that are not its constructor's.
_OURS = ("name", "test", "test_fraction", "batch_size", "workers", "seed", "suggested")


class DatasetError(TorchemError):
    """The data set's own code failed. Left as an OSError, that would pass for a failed write."""


class _Loader(torch_data.DataLoader):
    def __init__(self, rows: Any, size: int, workers: int, target: str) -> None:
        super().__init__(rows, size, num_workers=workers)
        self._target = target

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        try:
            # A spawned worker imports the data set's module anew.
            with modules.beside(self._target):
                batches = super().__iter__()
            yield from batches
        except Exception as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            raise DatasetError(
                f"Reading the data set failed at {where.filename}:{where.lineno} "
                f"({type(error).__name__}: {error})"
            ) from error


@dataclass(frozen=True)
class LoadedDataset(Dataset):
    """Its rows have no `x`: the inputs are read from the loaders."""

    loaders: list[Data] = field(default_factory=list)

    @property
    def training(self) -> Data:
        return self.loaders[0]

    def batch(self, rows: Rows) -> tuple[Any, ...]:
        return (self.loaders[rows is self.test],)

    def test_scores(self, model: Trainable) -> Record:
        scores: Record = {}
        for batch in self.loaders[1] if self.test else ():
            share = batch.rows / len((self.test or self.train).y)
            for key, value in model.score_batch((batch.x, batch.y)).items():
                scores[key] = scores.get(key, 0.0) + share * value
        return scores


@dataclass(frozen=True)
class LoadedSource(Source):
    """The training rows and then any test rows, with a loader for each. `x` has no columns."""

    loaders: list[Data] = field(default_factory=list)

    def dataset(self, window: int | None = None) -> LoadedDataset:
        changes: dict[str, Any] = {"input_names": [], "loaders": self.loaders}
        return LoadedDataset(**vars(super().dataset()) | changes)

    @property
    def model_schema(self) -> None:
        """No table has columns for these inputs."""

    @property
    def sizes(self) -> dict[str, int]:
        """What a network's constructor may ask for."""
        x, outputs = self.loaders[0].first.x, int(self.y.shape[1])
        sizes = dict.fromkeys([*modules.OUTPUTS, "num_classes", "n_classes"], outputs)
        if isinstance(x, Tensor):
            sizes |= dict.fromkeys(modules.INPUTS, x[0].numel())
            sizes |= {"in_channels": x.shape[1]} if x.ndim > 2 else {}
        return sizes

    def predicted(self, model: Any) -> tuple["LoadedSource", list[Prediction]]:
        """Each loader's predictions, and the source with the targets that came with them.

        A stream may give its rows in another order every time.
        """
        predictions, targets = [], []
        for loader in self.loaders:
            each = [
                (model.predict(Arrays(Batch(batch.x), None)), kept(batch.y)) for batch in loader
            ]
            whole = concatenated([prediction for prediction, _ in each])
            flat = whole._layout._replace(shape=self.y.shape[1:])
            predictions.append(Prediction(whole._predictive, flat))
            targets.append(_joined([y for _, y in each]))
        return replace(self, **_arrays(targets, self.schema.classes)), predictions


def read(config: Config, likelihood: Any, classes: Any) -> LoadedSource:
    """Build the data set of this config, and read its targets once."""
    size = count("dataset.batch_size", config.get("batch_size", DEFAULT_BATCH))
    if type(workers := config.get("workers", 0)) is not int or workers < 0:
        raise TorchemError(f"dataset.workers must be a whole number from 0; got {workers!r}.")
    sets = _named(config) if modules.names_code(config) else _shapes(config)
    target = config.get("_target_", __name__)
    loaders = [Data.of(_Loader(rows, size, workers, target)) for rows in sets]
    targets = [_targets(loader) for loader in loaders]
    labels = _labels(targets, likelihood, classes)
    arrays = _arrays(targets, labels)
    width = 1 if labels and labels.exclusive else arrays["y"].shape[1]
    names = ["y"] if width == 1 else [f"y{place + 1}" for place in range(width)]
    notes = [f"Read {len(targets[0]):,} training rows and {arrays['is_test'].sum():,} test rows."]
    if labels and likelihood == "auto":
        notes.append(
            f"The targets are taken for {len(labels.classes):,} classes. If they are amounts, set "
            "model.likelihood."
        )
    if len(sets) == 1 and config.get("test_fraction"):
        notes.append("No test rows could be split off this data set. Give them in dataset.test.")
    schema = Schema([], names, classes=labels)
    return LoadedSource(config["name"], schema, **arrays, notes=notes, loaders=loaders)


def _shapes(config: Config) -> list[Any]:
    is_test, size = parts(config["train_rows"], config["test_rows"]), config["size"]
    generator, counts = torch.Generator().manual_seed(config["seed"]), np.bincount(is_test).tolist()
    return [shapes(rows, count("dataset.size", size), generator) for rows in counts]


def _named(config: Config) -> list[Any]:
    """The training set, and the test set if there is one."""
    test, fraction, seed = config["test"], config["test_fraction"], config["seed"]
    if not isinstance(test, dict | None):
        raise TorchemError("Give dataset.test._target_=MODULE.CLASS or dataset.test.NAME=VALUE.")
    if type(fraction) not in (int, float) or not 0 <= fraction < 1:
        raise TorchemError(f"dataset.test_fraction must be from 0 to below 1; got {fraction!r}.")
    arguments = {key: value for key, value in config.items() if key not in _OURS}
    # A data set that draws its rows must draw the same ones for a resumed run.
    torch.manual_seed(seed)
    whole = _built(arguments, "dataset", seed)
    if test is not None:
        return [
            whole,
            _built(test if "_target_" in test else arguments | test, "dataset.test", seed),
        ]
    if isinstance(whole, torch_data.IterableDataset):
        return [whole]
    order = torch.randperm(len(whole), generator=torch.Generator().manual_seed(seed))
    tested = math.ceil(fraction * len(whole))
    halves = [order[tested:], order[:tested]] if tested else [order]
    return [torch_data.Subset(whole, rows.sort().values.tolist()) for rows in halves]


def _built(config: Config, key: str, seed: int) -> Any:
    rows = modules.instantiate(config, key, seed=seed)
    has_rows = isinstance(rows, Sized) and hasattr(rows, "__getitem__")
    if not (has_rows or isinstance(rows, torch_data.IterableDataset)):
        raise TorchemError(
            f"{config['_target_']} gave a {type(rows).__name__}, not a torch Dataset with a "
            "length or an IterableDataset."
        )
    return rows


def _targets(loader: Data) -> Any:
    if loader.first.y is None:
        raise TorchemError("Each row of the data set must be (x, y), or a mapping with 'labels'.")
    return _joined([kept(batch.y) for batch in loader])


def _joined(targets: list[Any]) -> Any:
    """A loader leaves text labels as a tuple."""
    if not isinstance(targets[0], Tensor):
        return [label for batch in targets for label in batch]
    if len({y.shape[1:] for y in targets}) > 1:
        raise TorchemError("The targets of every row must have one shape.")
    return torch.cat(targets)


def _labels(targets: list[Any], likelihood: Any, given: Any) -> Labels | None:
    """By PyTorch's custom, one whole number for each row is the index of a class."""
    y = _joined(targets)
    is_single = not isinstance(y, Tensor) or y[0].numel() == 1
    are_labels = is_single and not (isinstance(y, Tensor) and y.is_floating_point())
    if likelihood not in ("bernoulli", "categorical") and not (likelihood == "auto" and are_labels):
        return None
    classes: list[Label] = distinct_labels(y)
    if given is not None:
        spelt = {str(label): label for label in classes}
        are_numbers = all(type(label) is int for label in classes)
        names = [str(name) for name in as_list(given)]
        classes = [
            spelt.get(name, int(name) if are_numbers and name.isdecimal() else name)
            for name in names
        ]
    elif likelihood == "categorical" and not is_single:
        classes = [*range(y[0].numel())]
    elif all(type(label) is int and 0 <= label < 2 * len(classes) for label in classes):
        classes = [*range(max(2, int(classes[-1]) + 1))]
    if likelihood == "bernoulli" and len(classes) != 2:
        raise TorchemError(f"model.likelihood=bernoulli takes two classes, not {listed(classes)}.")
    return Labels(classes, likelihood != "bernoulli")


def _arrays(targets: list[Any], labels: Labels | None) -> dict[str, Any]:
    """The rows of a `Source`."""
    y = _joined(targets)
    y = as_targets(labels.encode(y) if labels else y, len(y)).reshape(len(y), -1).double().numpy()
    return {"x": y[:, :0], "y": y, "is_test": np.arange(len(y)) >= len(targets[0])}
