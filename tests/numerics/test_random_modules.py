"""Random stacks of awkward layers are fitted as plain autograd says, or refused with the cause."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

import torchem

WIDTH, R, PI = 3, 0.5, 0.7


class Layer(nn.Module):
    """A linear layer, used as `how` says."""

    def __init__(self, how):
        super().__init__()
        self.linear, self.how = nn.Linear(WIDTH, WIDTH), how
        self.listed = [self.linear.weight]
        self.closed = lambda x: self.linear(x)
        self.register_buffer("turn", torch.tensor(0.6 + 0.8j))

    def forward(self, x):
        return self.how(self, x)


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda context, x: x.tanh())
    backward = staticmethod(lambda context, gradient: 2 * gradient)


def hooked():
    layer = nn.Linear(WIDTH, WIDTH)
    layer.register_forward_hook(lambda layer, inputs, output: output.sin())
    return layer


SOUND = {
    "plain": lambda: nn.Linear(WIDTH, WIDTH),
    "tanh": nn.Tanh,
    "frozen": lambda: nn.Linear(WIDTH, WIDTH).requires_grad_(False),
    "hook": hooked,
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(WIDTH, WIDTH)),
    "batch norm": lambda: nn.BatchNorm1d(WIDTH),
    "in place": lambda: Layer(
        lambda own, x: own.linear((x + 0).mul_(0.5) if x.grad_fn else x.mul_(0.5))
    ),
    "list": lambda: Layer(lambda own, x: F.linear(x, own.listed[0], own.linear.bias)),
    "closure": lambda: Layer(lambda own, x: own.closed(x)),
    "twice": lambda: Layer(lambda own, x: own.linear(own.linear(x).tanh())),
    "own backward": lambda: Layer(lambda own, x: Doubled.apply(own.linear(x))),
    "complex": lambda: Layer(lambda own, x: own.linear(x * own.turn.imag)),
    "dropout": lambda: Layer(lambda own, x: own.linear(F.dropout(x, 0.3))),
    "branch": lambda: Layer(lambda own, x: own.linear(x if x.isfinite().all() else 0 * x)),
}
UNSOUND = {
    "mixes the rows": lambda: Layer(lambda own, x: own.linear(x + x.roll(1, 0))),
    "random": lambda: Layer(lambda own, x: own.linear(x + torch.randn_like(x))),
    "spectral_norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(WIDTH, WIDTH)),
}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
stacks = st.lists(st.sampled_from([*SOUND]), max_size=4)


def fitted(layers):
    network = nn.Sequential(*layers, nn.Linear(WIDTH, 1)).double()
    x, y = torch.randn(12, WIDTH).double(), torch.randn(12).double()
    fixed = {"R": R, "Pi": PI, "structure": {"R": "fixed", "Pi": "fixed"}}
    model = torchem.StateSpaceModel(network, drift=False, standardize=False, **fixed)
    given_x = x.clone()
    model.begin([(given_x, y)])
    model.iterate()
    model.end()
    assert given_x.equal(x)
    return model, x


@seeded
@given(stacks)
def test_the_prediction_is_that_of_plain_autograd(names):
    torch.manual_seed(0)
    model, x = fitted([SOUND[name]() for name in names])
    found = model.predict(x)

    network = model.network.eval()
    weights = [one for one in network.parameters() if one.requires_grad]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(F, "dropout", lambda x, p: x)
        outputs = [network(row.clone()).sum() for row in x.split(1)]
    slopes = (torch.autograd.grad(one, weights, materialize_grads=True) for one in outputs)
    G = torch.stack([torch.cat([part.flatten() for part in one]) for one in slopes])
    P = torch.linalg.inv(G.T @ G / R + torch.eye(G.shape[1]).double() / PI)
    torch.testing.assert_close(found.mean, torch.stack(outputs).detach())
    torch.testing.assert_close(found.std, ((G @ P * G).sum(1) + R).sqrt())


@seeded
@given(stacks, st.sampled_from([*UNSOUND]), st.integers(0, 4))
def test_an_unsound_layer_is_refused_wherever_it_stands(names, cause, place):
    torch.manual_seed(0)
    layers = [SOUND[name]() for name in names]
    layers.insert(place, UNSOUND[cause]())
    with pytest.raises(torchem.TorchemError, match=cause):
        fitted(layers)
