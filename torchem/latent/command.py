"""What `torchem train` does for `LatentDynamics`."""

import copy
from functools import cached_property

import numpy as np

from torchem.core.arguments import count_or_auto
from torchem.data.clock import Clock
from torchem.data.panel import SeriesRows
from torchem.errors import TorchemError
from torchem.family import modules
from torchem.family.command import SeriesCommand
from torchem.family.modules import Config
from torchem.latent.model import LatentDynamics
from torchem.latent.report import LatentReport
from torchem.latent.settings import MOST_STATES


class LatentCommand(SeriesCommand):
    def build(self, settings: Config) -> LatentDynamics:
        states = count_or_auto("model.state_dim", settings["state_dim"], MOST_STATES) or 1
        inputs, outputs = states + self.dataset.train.x.shape[1], self.dataset.train.y.shape[1]
        for which, size in (("dynamics", states), ("observation", outputs)):
            key = f"model.{which}"
            if isinstance(settings[which], dict):
                if "_target_" not in settings[which]:
                    raise TorchemError(f"A module of your own needs {key}._target_=MODULE.CLASS.")
                self.config["model"][which] = modules.with_sizes(settings[which], inputs, size, key)
                settings[which] = modules.build(self.config["model"][which], key)
        return LatentDynamics(**settings)

    @cached_property
    def report(self) -> LatentReport:
        return LatentReport(self.model, self.dataset)

    def final_model(self) -> LatentDynamics:
        """Standing after the last row of a single sequence, where `torchem update` goes on."""
        model, source = copy.deepcopy(self.model), self.source
        if model.state.online is None or source.times is None:
            return model
        if source.sequences is not None and source.sequences.any():
            model.state.online = None
            return model
        later = slice(int(np.flatnonzero(~source.is_test)[-1]) + 1, None)
        if len(source.y[later]):
            model.update(source.y[later], source.x[later] if source.x.size else None)
        if source.schema.time:
            rows = SeriesRows([], source.y, source.x, Clock(source.times), np.arange(len(source.y)))
            model.state.online = model.state.online.passed(rows)
        return model
