"""What `torchem train` does for models of a network's weights."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from torchem.data.columns import as_list
from torchem.data.dataset import Source
from torchem.data.labels import Labels
from torchem.data.table import table
from torchem.errors import TorchemError
from torchem.family import datasets, modules
from torchem.family.command import Command
from torchem.family.datasets import LoadedSource
from torchem.family.modules import Config
from torchem.weights.committee.model import AnyWeights, Committee, weight_model
from torchem.weights.report.sections import WeightsReport
from torchem.weights.settings import PARAMETERS

#: Any other value of these settings speaks of one network.
_FOR_ONE_NETWORK: dict[str, list[Any]] = {
    "method": ["calibrated"],
    "covariance": ["auto"],
    "drift": ["auto", False],
    "warmup": [0],
    "standardize": [True],
    "structure": [{}],
    "pretrained": [False],
    **{name: [None] for name in PARAMETERS},
}


class WeightsCommand(Command):
    has_cold_start = True

    def read_table(self, **keys: Any) -> Source:
        model = self.config["model"]
        plain = all(model[key] in usual for key, usual in _FOR_ONE_NETWORK.items())
        if model["members"] is None and plain and self.config["trainer"]["max_iter"]:
            model["members"] = "auto"
        gaps = model["members"] == "auto"
        return table(likelihood=model["likelihood"], classes=model["classes"], gaps=gaps, **keys)

    def read_dataset(self, config: Config) -> Source:
        model = self.config["model"]
        if model["members"] == "auto":
            raise TorchemError("model.members=auto is for tables. Choose a network instead.")
        return datasets.read(config, model["likelihood"], model["classes"])

    def prepare(self, window: int | None = None) -> None:
        config, model = self.config, self.config["model"]
        is_series = self.source.times is not None
        self.source = source = _with_likelihood(model, self.source)
        model["members"] = 1 if model["members"] is None else model["members"]
        model["drift"] = is_series if model["drift"] == "auto" else model["drift"]
        if model["members"] == "auto":
            config["network"] = {}
            return super().prepare()
        window = modules.window_of(config["network"], is_series)
        super().prepare(window)
        if "window" in config["network"]:
            config["network"]["window"] = window
        if isinstance(source, LoadedSource):
            config["network"] = modules.filled(config["network"], source.sizes)
        else:
            sizes = source.x.shape[1], source.y.shape[1]
            config["network"] = modules.with_sizes(config["network"], *sizes)

    def build(self, settings: Config) -> AnyWeights:
        settings = {key: value for key, value in settings.items() if value is not None}
        settings["likelihood"] = modules.own_likelihood(self.config) or settings["likelihood"]
        if settings["members"] != "auto":
            return weight_model(modules.build(self.config["network"]), **settings)
        usual = {key for key, values in _FOR_ONE_NETWORK.items() if settings.get(key) in values}
        left_out = usual - {"drift"} | {"members"}
        return Committee(**{key: value for key, value in settings.items() if key not in left_out})

    @cached_property
    def report(self) -> WeightsReport:
        if not isinstance(self.source, LoadedSource):
            return WeightsReport(self.model, self.dataset, self.followed)
        self.source, predictions = self.source.predicted(self.model)
        self.dataset = self.source.dataset()
        return WeightsReport(self.model, self.dataset, *predictions)

    def final_model(self) -> AnyWeights:
        return self.report.latest


def _with_likelihood(settings: Config, source: Source) -> Source:
    """Settle the likelihood and the classes, and give the source with targets to match."""
    likelihood, classes = settings["likelihood"], source.schema.classes
    if likelihood not in ("auto", "bernoulli", "categorical"):
        return source
    if classes is None and source.is_binary:
        classes = Labels([0, 1], likelihood == "categorical")
        if as_list(settings["classes"]) not in ([], ["0", "1"]):
            raise TorchemError(f"The classes of dataset={source.name} are 0 and 1.")
        schema = replace(source.schema, classes=classes)
        source = replace(source, schema=schema, y=classes.encode(source.y).numpy())
    if classes is not None:
        settings["likelihood"] = "categorical" if classes.exclusive else "bernoulli"
        settings["classes"] = list(classes.classes)
    elif likelihood == "auto":
        settings["likelihood"] = "gaussian"
    else:
        raise TorchemError(
            f"model.likelihood={likelihood} is for classes, but dataset={source.name} has none."
        )
    return source
