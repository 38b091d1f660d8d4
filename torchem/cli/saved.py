"""A model as the commands save it: with how its table was read, and where its series stands."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchem.cli import run_folder, trust
from torchem.cli.arguments import as_path, pairs
from torchem.core import storage
from torchem.errors import TorchemError
from torchem.family import modules
from torchem.tables import options
from torchem.tables.classes import Classes
from torchem.tables.files.reading import read_with
from torchem.tables.lags import Bookmark
from torchem.tables.names import nearest
from torchem.tables.schema import Columns, as_list, unquote

_READING_KEYS = [f"dataset.{name}" for name in (*options.NAMES, "missing")]


@dataclass
class Saved:
    model: Any
    columns: Columns
    #: None for independent rows, and for a model of whole sequences.
    bookmark: Bookmark | None
    #: The rows that `torchem update` has added since training.
    added_rows: int = 0

    def save(self, file: Path) -> None:
        """One file, so that the model and its bookmark change together or not at all."""
        self.model.metadata["table"] = {
            "columns": asdict(self.columns),
            "bookmark": self.bookmark and asdict(self.bookmark),
            "added_rows": self.added_rows,
        }
        self.model._name_columns(self.columns.features, self.columns.targets)
        self.model.save(file)

    @classmethod
    def load(cls, file: Path, trusted: Sequence[str] = ()) -> "Saved":
        own = None
        if (file.parent / run_folder.CONFIG).is_file() and file.name == run_folder.MODEL:
            config = run_folder.read_config(file.parent)
            trust.check(config, file.parent, trusted)
            own = modules.own_modules(config)
        model = storage.load(file, network=own)
        if "table" not in model.metadata:
            raise TorchemError(
                f"{file} was not saved by torchem train, so its columns are unknown. "
                "Use torchem.load in Python."
            )
        table = model.metadata["table"]
        classes, bookmark = table["columns"]["classes"], table["bookmark"]
        chosen = options.Options(**table["columns"].get("options", {}))
        parts = {"classes": classes and Classes(**classes), "options": chosen}
        columns = Columns(**table["columns"] | parts)
        return cls(model, columns, bookmark and Bookmark.from_plain(bookmark), table["added_rows"])

    def read(self, data: Path, arguments: list[str]) -> tuple[pd.DataFrame, Columns]:
        """New rows, and how to take them: as in training, but for the options in `arguments`."""
        given = {
            key.removeprefix("dataset."): unquote(value)
            for key, value in pairs(arguments, "predict").items()
            if key in _READING_KEYS
        }
        missing = [*self.columns.missing, *as_list(given.pop("missing", None))]
        trained = self.columns.options
        # A file that shows its own decimal mark is believed before the training run.
        frame, chosen = read_with(
            data, replace(trained, decimal=None).changed(given), trained.decimal
        )
        return self.columns.renamed(frame), replace(self.columns, options=chosen, missing=missing)


def model_and_data(arguments: list[str], command: str) -> tuple[Path, Path]:
    """The two files that a command's arguments name."""
    given = pairs(arguments, command)
    known = ["model", "data", *_READING_KEYS]
    for key in given:
        if key not in known:
            hint = nearest(key, known) or nearest(f"dataset.{key}", known)
            raise TorchemError(f"{command} has no option {key}; it takes {', '.join(known)}.{hint}")
    if not {"model", "data"} <= set(given):
        raise TorchemError(f"{command} needs exactly one model=RUN_FOLDER and one data=FILE.")
    path = as_path(unquote(given["model"]))
    file = path / run_folder.MODEL if path.is_dir() else path
    if not file.is_file():
        raise TorchemError(f"There is no model at {file}. Name the folder of a finished run.")
    return file, as_path(unquote(given["data"]))
