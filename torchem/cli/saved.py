"""A model as the commands save it: with how its table was read, and where its series stands."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torchem.cli import network, run_folder, trust
from torchem.cli.arguments import as_path, pairs
from torchem.data.classes import Classes
from torchem.data.columns import Columns, unquote
from torchem.data.past import Bookmark
from torchem.errors import TorchemError
from torchem.models import storage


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
        self.model.save(file)

    @classmethod
    def load(cls, file: Path, trusted: Sequence[str] = ()) -> "Saved":
        own = None
        if (file.parent / run_folder.CONFIG).is_file() and file.name == run_folder.MODEL:
            config = run_folder.read_config(file.parent)
            trust.check(config, file.parent, trusted)
            own = network.own_modules(config)
        model = storage.load(file, network=own)
        if "table" not in model.metadata:
            raise TorchemError(
                f"{file} was not saved by torchem train, so its columns are unknown. "
                "Use torchem.load in Python."
            )
        table = model.metadata["table"]
        classes, bookmark = table["columns"]["classes"], table["bookmark"]
        columns = Columns(**table["columns"] | {"classes": classes and Classes(**classes)})
        return cls(model, columns, bookmark and Bookmark.from_plain(bookmark), table["added_rows"])


def model_and_data(arguments: list[str], command: str) -> tuple[Path, Path]:
    """The two files that a command's arguments name."""
    given = pairs(arguments, command)
    if set(given) != {"model", "data"}:
        raise TorchemError(f"{command} takes exactly model=RUN_FOLDER and data=FILE.csv.")
    path = as_path(unquote(given["model"]))
    file = path / run_folder.MODEL if path.is_dir() else path
    if not file.is_file():
        raise TorchemError(f"There is no model at {file}. Name the folder of a finished run.")
    return file, as_path(unquote(given["data"]))
