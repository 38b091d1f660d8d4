import copy

import pytest
import torch
from torch import nn

from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.flat import FlatNetwork, read_weights, write_weights


class LastStep(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.body, self.head = kind(3, 2, batch_first=True), nn.Linear(2, 2)

    def forward(self, x):
        return self.head(self.body(x)[0][:, -1])


class TiedAndUnused(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.unused = nn.Linear(3, 3), nn.Linear(3, 3), nn.Linear(1, 1)
        self.second.weight = self.first.weight

    def forward(self, x):
        return self.second(self.first(x).tanh())


class Branching(nn.Linear):
    """Control flow that depends on the data defeats vmap."""

    def forward(self, x):
        return torch.stack([super(Branching, self).forward(r if r.sum() > 0 else -r) for r in x])


def headed(body, width):
    return nn.Sequential(body, nn.Flatten(), nn.Tanh(), nn.Linear(width, 2))


NETWORKS = {
    "rnn": lambda: LastStep(nn.RNN),
    "gru": lambda: LastStep(nn.GRU),
    "lstm": lambda: LastStep(nn.LSTM),
    "convolution": lambda: headed(nn.Conv1d(4, 2, 2), 4),
    "transformer": lambda: headed(nn.TransformerEncoderLayer(3, 1, 4, batch_first=True), 12),
    "embedding": lambda: headed(nn.Embedding(5, 2), 8),
    "dropout": lambda: headed(nn.Sequential(nn.BatchNorm1d(4), nn.Dropout()), 12),
    "tied": TiedAndUnused,
    "branching": lambda: Branching(3, 2),
}


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize("name", NETWORKS)
def test_jacobians_match_finite_differences(name, per_row):
    torch.manual_seed(0)
    network = NETWORKS[name]()
    x = torch.randint(5, (3, 4)) if name == "embedding" else torch.randn(3, 4, 3).double()
    flat, weights = FlatNetwork(network, x), read_weights(network)
    flat.chunk_rows = 2
    if per_row:
        weights = weights + 0.1 * torch.randn(3, flat.size)
    reference = copy.deepcopy(network).double().eval()

    def plain(values):
        rows = []
        for own, row in zip(values.expand(3, -1), x):
            write_weights(reference, own)
            rows.append(reference(row[None]).detach().flatten())
        return torch.stack(rows)

    torch.testing.assert_close(flat(weights, x), plain(weights))
    jacobian = flat.jacobian(weights, x)
    for direction in torch.randn(4, flat.size).double():
        slope = (plain(weights + 1e-6 * direction) - plain(weights - 1e-6 * direction)) / 2e-6
        torch.testing.assert_close(jacobian @ direction, slope, rtol=1e-6, atol=1e-7)
    one_row = flat.linearise_row(weights.expand(3, -1)[1], x[1])[1]
    torch.testing.assert_close(one_row, jacobian[1])


def test_a_private_copy_runs_recurrent_layers_without_cudnn():
    class Telling(nn.GRU):
        def forward(self, x):
            return self.weight_ih_l0, torch.backends.cudnn.enabled

    layer = Telling(1, 1)
    twin = copy.deepcopy(private_copy(layer))
    weight, is_enabled = twin(None)
    assert weight is twin.weight_ih_l0 and not is_enabled
    assert layer(None)[1]


@pytest.mark.parametrize("middle", [nn.Tanh, lambda: nn.BatchNorm1d(3)])
def test_kept_tensors_follow_the_device_of_a_call(middle):
    frozen = nn.Linear(3, 3).requires_grad_(False)
    network, x = nn.Sequential(nn.Linear(2, 3), middle(), frozen), torch.randn(4, 2).double()
    flat, weights = FlatNetwork(network, x), read_weights(network)
    outputs, jacobian = flat.linearise(weights.to("meta"), x.to("meta"))
    assert outputs.is_meta and jacobian.shape == (4, 3, len(weights))
