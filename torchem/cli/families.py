"""What the commands do differently for each family of models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from torchem.cli import latent_run, new_rows, switching_run
from torchem.cli.arguments import Config
from torchem.cli.saved import Saved
from torchem.cli.series_run import SeriesRun
from torchem.cli.weight_run import WeightRun
from torchem.data.series import series_table
from torchem.data.source import Source
from torchem.data.table import table
from torchem.errors import TorchemError
from torchem.models.committee import Committee
from torchem.models.latent_dynamics import LatentDynamics
from torchem.models.state_space import StateSpaceModel
from torchem.models.switching_ar import SwitchingAR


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
    "latent": Family((LatentDynamics,), series_table, latent_run.LatentRun, latent_run.sheet),
    "switching": Family(
        (SwitchingAR,), switching_run.table, switching_run.SwitchingRun, switching_run.sheet
    ),
}


def of_config(config: Config) -> Family:
    name = str(config["model"].get("family", "weights"))
    if name not in _FAMILIES:
        raise TorchemError(f"There is no model.family {name!r}. Choose one with model=NAME.")
    return _FAMILIES[name]


def of_model(model: Any) -> Family:
    return next(family for family in _FAMILIES.values() if isinstance(model, family.models))
