import copy

import pytest
import torch
from torch import nn

from torchem.errors import TorchemError
from torchem.networks import MLP, Recurrent
from torchem.numerics.jacobians import closed_form
from torchem.numerics.jacobians.flat import FlatNetwork, read_weights, write_weights


class Headed(nn.Module):
    def __init__(self, forward, body=None, head=None):
        super().__init__()
        self.head = head or nn.Linear(4, 2)
        self.body = (body or MLP(3, 4)).requires_grad_(False)
        self.run = forward

    def forward(self, x):
        return self.run(self, x)


def plain(net, x):
    return net.head(net.body(x))


def untraceable(net, x):
    return net.head(torch.stack([net.body(r[None] if r.sum() > 0 else -r[None])[0] for r in x]))


def sequential():
    body = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout()).requires_grad_(False)
    return nn.Sequential(body, MLP(4, 3), nn.LayerNorm(3).requires_grad_(False), nn.Linear(3, 2))


def tied():
    network = Headed(plain, nn.Linear(3, 3), nn.Linear(3, 3))
    network.body.weight = network.head.weight
    return network


SPLIT = {
    "plain": lambda: Headed(plain),
    "sequential": sequential,
    "untraceable": lambda: Headed(untraceable),
    "integers": lambda: Headed(lambda n, x: n.head(n.body(x).mean(1)), nn.Embedding(5, 4)),
    "recurrent body": lambda: Headed(
        lambda n, x: n.head(n.body(x[..., None])[0][:, -1]), nn.LSTM(1, 4, batch_first=True)
    ),
    "recurrent head": lambda: Headed(plain, head=Recurrent(1, 2, 2)),
    "transformer head": lambda: Headed(
        lambda n, x: n.head(n.body(x).view(-1, 2, 2)),
        head=nn.TransformerEncoderLayer(2, 1, 3, batch_first=True, layer_norm_eps=1.0),
    ),
    "reshaped": lambda: Headed(lambda n, x: 2 * plain(n, x).view(len(x), 2, 1).softmax(1)),
    "residual": lambda: Headed(lambda n, x: n.head(h := n.body(x)) + h[:, :2]),
}
WHOLE = {
    "nothing frozen": lambda: MLP(3, 2),
    "frozen behind": lambda: Headed(lambda n, x: n.body(n.head(x)), head=nn.Linear(3, 3)),
    "skip": lambda: Headed(lambda n, x: plain(n, x) + x[:, :2]),
    "tied": tied,
    "branch on the output": lambda: Headed(lambda n, x: y if (y := plain(n, x)).max() < 9 else -y),
}


@pytest.mark.parametrize("name", SPLIT | WHOLE)
def test_encoded_rows_give_the_whole_networks_outputs_and_slopes(name):
    torch.manual_seed(0)
    network = (SPLIT | WHOLE)[name]().double()
    x = torch.randint(5, (5, 3)) if name == "integers" else torch.randn(5, 3).double()
    before = copy.deepcopy(network.state_dict())
    flat, reference = FlatNetwork(network, x[:3], split_frozen=True), copy.deepcopy(network).eval()
    encoded = flat.encode(x)
    assert (encoded is x) == (name in WHOLE)
    assert all(part.training for part in network.modules())
    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)

    def whole(values):
        write_weights(reference, values)
        return reference(x).detach().flatten(1)

    weights = read_weights(network) + 0.2 * torch.randn(flat.size)
    step = 1e-6 * torch.randn(flat.size).double()
    slope = (whole(weights + step) - whole(weights - step)) / 2
    for given in (weights, weights.repeat(5, 1)):
        torch.testing.assert_close(flat(given, encoded), whole(weights))
        torch.testing.assert_close(flat.jacobian(given, encoded) @ step, slope, rtol=0, atol=1e-12)


def test_the_body_runs_once_a_row_in_its_own_dtype_on_its_own_weights():
    network, x, seen = Headed(plain), torch.randn(600, 3).double(), []
    network.body[0].register_forward_hook(
        lambda layer, _, y: seen.append((len(y), y.dtype, layer.training, layer.weight.data_ptr()))
    )
    flat, weights = FlatNetwork(network, x[:3], split_frozen=True), read_weights(network)
    seen.clear()
    encoded = flat.encode(x)
    flat.jacobian(weights, encoded)
    flat.linearise_row(weights, encoded[0])
    flat.differentiable(weights, encoded)
    outputs = flat(weights, encoded)
    assert flat.input_columns(encoded).tolist() == [0, 1, 2, 3, 0, 1, 2, 3, -1, -1]
    own = (torch.float32, False, network.body[0].weight.data_ptr())
    assert seen == [(256, *own), (256, *own), (88, *own)]
    assert isinstance(flat._way, closed_form.Chain)
    torch.testing.assert_close(outputs.float(), network(x.float()))


def test_a_body_may_have_another_dtype_than_its_head():
    network = Headed(lambda net, x: net.head(net.body(x).float()), nn.Linear(3, 4).bfloat16())
    x = torch.randn(5, 3).double()
    encoded = FlatNetwork(network, x[:3], split_frozen=True).encode(x)
    torch.testing.assert_close(encoded.bfloat16(), network.body(x.bfloat16()))


def test_a_front_that_mixes_rows_is_not_split():
    x = torch.randn(5, 3).double()
    network = Headed(lambda net, x: plain(net, x - x.mean(0)))
    assert FlatNetwork(network, x, split_frozen=True).encode(x) is x


def test_a_tail_that_changes_with_later_rows_is_reported():
    network = Headed(lambda net, x: plain(net, x) if x.max() < 9 else -plain(net, x))
    flat = FlatNetwork(network, torch.rand(3, 3).double(), split_frozen=True)
    with pytest.raises(TorchemError, match="different steps"):
        flat.encode(torch.full((2, 3), 10.0).double())
