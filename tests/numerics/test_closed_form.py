import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torchem.networks import MLP
from torchem.numerics.jacobians import closed_form
from torchem.numerics.jacobians.flat import FlatNetwork, read_weights, trainable, write_weights


class Own(nn.Module):
    """Its layers are declared in another order than they run in."""

    def __init__(self, between):
        super().__init__()
        self.last, self.first, self.between = nn.Linear(3, 1), nn.Linear(3, 3), between

    def forward(self, x):
        return self.last(self.between(self.first(x.view(len(x), -1)))).squeeze(-1)


class Reversed(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x.tanh())
    setup_context = staticmethod(lambda *_: None)
    backward = staticmethod(lambda _, gradient: -gradient)


def around(*middle):
    return nn.Sequential(nn.Linear(3, 3), *middle, nn.Linear(3, 2))


def changed(change):
    network = around(nn.Tanh(), nn.Linear(3, 3), nn.Tanh())
    change(network)
    return network


CHAINS = {
    **{
        name: lambda name=name: MLP(3, 2, [4, 5], name)
        for name in ("tanh", "sigmoid", "relu", "gelu", "silu", "elu", "softplus")
    },
    "linear": lambda: nn.Linear(3, 2, bias=False),
    "options": lambda: around(nn.ELU(0.3), nn.Softplus(2, 1), nn.GELU("tanh"), nn.Softsign()),
    "in place": lambda: around(nn.LeakyReLU(0.2, inplace=True), nn.Dropout()),
    "at both ends": lambda: nn.Sequential(nn.Tanh(), around(), nn.Sigmoid()),
    "own class": lambda: Own(lambda h: F.relu(h.sin())),
    "frozen layer": lambda: changed(lambda net: net[2].requires_grad_(False)),
    "frozen weight": lambda: changed(lambda net: net[0].weight.requires_grad_(False)),
    "frozen bias": lambda: changed(lambda net: net[4].bias.requires_grad_(False)),
}
OTHERS = {
    "hook": lambda: changed(lambda net: net[0].register_forward_hook(lambda *_: None)),
    "parametrised": lambda: changed(lambda net: nn.utils.parametrizations.weight_norm(net[0])),
    "tied": lambda: changed(lambda net: setattr(net[2], "weight", net[0].weight)),
    "skip": lambda: Own(lambda h: h + h.tanh()),
    "rare branch": lambda: Own(lambda h: h if h.abs().max() < 50 else h.clamp(-50, 50)),
    "permuted": lambda: Own(lambda h: h[:, [2, 0, 1]]),
    "own gradient": lambda: Own(Reversed.apply),
}


def by_autograd(network, weights, x):
    reference = copy.deepcopy(network).double().eval()
    outputs, rows = [], []
    for own, row in zip(weights.expand(len(x), -1), x):
        write_weights(reference, own)
        outputs.append(reference(row[None]).flatten())
        for entry in outputs[-1]:
            slopes = torch.autograd.grad(entry, trainable(reference).values(), retain_graph=True)
            rows.append(torch.cat([slope.flatten() for slope in slopes]))
    return torch.stack(outputs).detach(), torch.stack(rows).unflatten(0, (len(x), -1))


@pytest.mark.parametrize("name", CHAINS | OTHERS)
def test_chains_alone_take_the_closed_form_and_all_match_autograd(name, monkeypatch):
    monkeypatch.setattr(closed_form, "_WORKING_NUMBERS", 20)
    torch.manual_seed(0)
    network, x = (CHAINS | OTHERS)[name](), torch.randn(7, 3).double()
    x[-1] *= 1000
    flat, shared = FlatNetwork(network, x[:3]), read_weights(network)
    assert isinstance(flat._way, closed_form.Chain) == (name in CHAINS)
    for weights in (shared + 0.1 * torch.randn(7, flat.size), shared):
        outputs, jacobian = by_autograd(network, weights, x)
        torch.testing.assert_close(flat(weights, x), outputs)
        torch.testing.assert_close(flat.jacobian(weights, x), jacobian)
    with torch.inference_mode():
        one_row = FlatNetwork(network, x[:1]).linearise_row(shared.clone(), x[4].clone())
    torch.testing.assert_close(one_row, (outputs[4], jacobian[4]))
    flat.differentiable(shared.requires_grad_(), x).sum().backward()
    torch.testing.assert_close(shared.grad, jacobian.sum((0, 1)))


def test_input_columns_name_the_first_layers_weights():
    x = torch.randn(5, 3).double()
    columns = FlatNetwork(MLP(3, 1, 2), x).input_columns(x)
    assert columns.tolist() == [0, 1, 2, 0, 1, 2] + [-1] * 5
    assert FlatNetwork(nn.Sequential(nn.Tanh(), around()), x).input_columns(x) is None


def test_the_closed_form_makes_no_tensor_on_the_default_device():
    network, x = MLP(3, 2), torch.randn(5, 3).double()
    weights = read_weights(network)
    with torch.device("meta"):
        flat = FlatNetwork(network, x)
        jacobian = flat.jacobian(weights, x)
    assert isinstance(flat._way, closed_form.Chain)
    torch.testing.assert_close(jacobian, by_autograd(network, weights, x)[1])


def test_a_jacobian_of_several_megabytes_is_filled_throughout():
    network, x = nn.Linear(300, 1), torch.randn(2000, 300).double()
    jacobian = FlatNetwork(network, x[:3]).jacobian(read_weights(network), x)
    torch.testing.assert_close(jacobian[:, 0], F.pad(x, (0, 1), value=1))
