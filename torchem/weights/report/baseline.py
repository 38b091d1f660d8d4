"""The linear model that a network's test error is set beside."""

import copy

import torch
from torch import Tensor, nn

from torchem.data.dataset import Dataset
from torchem.data.rows import Rows
from torchem.errors import TorchemError, silenced
from torchem.weights.committee.model import AnyWeights
from torchem.weights.model import StateSpaceModel

_ITERATIONS, _MOST_WEIGHTS = 12, 2000


def linear(model: AnyWeights, dataset: Dataset, test: Rows, is_gaussian: bool) -> dict[str, Tensor]:
    """A linear model's predictions of the test rows, with gaps filled by means."""
    train = dataset.train
    sizes = train.x[0].numel(), train.y.shape[1]
    if sizes[0] * sizes[1] > _MOST_WEIGHTS:
        return {}
    fills = train.x.flatten(1).double().nanmean(0).nan_to_num()
    x, x_test = (
        rows.x.flatten(1).where(~rows.x.flatten(1).isnan(), fills) for rows in (train, test)
    )
    network = nn.utils.skip_init(nn.Linear, *sizes, dtype=torch.float64)
    for weight in network.parameters():
        nn.init.zeros_(weight)
    classes = dataset.classes and dataset.classes.classes
    rival = StateSpaceModel(
        network, likelihood=copy.deepcopy(model.likelihood), drift=False, classes=classes
    )
    with silenced():
        try:
            rival.begin([dataset.batch(train._replace(x=x))])
            for _ in range(_ITERATIONS * (1 if is_gaussian else 3)):
                rival.iterate()
            rival.end()
            return {"linear": rival.predict(x_test).mean}
        except TorchemError:
            return {}
