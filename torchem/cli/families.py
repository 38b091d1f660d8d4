"""What the commands do differently for each family of models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from torchem.cli.arguments import Config
from torchem.cli.saved import Saved
from torchem.errors import TorchemError
from torchem.family.series import SeriesRun
from torchem.latent import command as latent
from torchem.latent.model import LatentDynamics
from torchem.switching import command as switching
from torchem.switching.model import SwitchingAR
from torchem.tables import new_rows
from torchem.tables.series import series_table
from torchem.tables.source import Source
from torchem.tables.table import table
from torchem.weights.command import WeightRun
from torchem.weights.committee import Committee
from torchem.weights.model import StateSpaceModel


class Family(NamedTuple):
    models: tuple[type, ...]
    #: Reads `dataset=table`.
    table: Callable[..., Source]
    run: Callable[[Config, Source], WeightRun | SeriesRun]
    #: The CSV of `torchem predict`.
    sheet: Callable[[Saved, pd.DataFrame], str]


WEIGHTS = Family((StateSpaceModel, Committee), table, WeightRun, new_rows.sheet)
_FAMILIES = {
    "weights": WEIGHTS,
    "latent": Family((LatentDynamics,), series_table, latent.LatentRun, latent.sheet),
    "switching": Family((SwitchingAR,), switching.table, switching.SwitchingRun, switching.sheet),
}


def of_config(config: Config) -> Family:
    name = str(config["model"].get("family", "weights"))
    if name not in _FAMILIES:
        raise TorchemError(f"There is no model.family {name!r}. Choose one with model=NAME.")
    return _FAMILIES[name]


def of_model(model: Any) -> Family:
    return next(family for family in _FAMILIES.values() if isinstance(model, family.models))
