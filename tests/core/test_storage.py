import copy
import os

import numpy as np
import pytest
import torch
from torch import nn

import torchem
from torchem import StateSpaceModel, TorchemError
from torchem.networks import MLP, RBF, Recurrent

X = torch.randn(30, 2, generator=torch.Generator().manual_seed(0))
Y = X.sum(1).sin() + 0.1 * torch.randn(30, generator=torch.Generator().manual_seed(1))


class Own(nn.Module):
    def __init__(self, width=3):
        super().__init__()
        self.first, self.last = nn.Linear(2, width), nn.Linear(width, 1)
        self.register_buffer("gain", torch.rand(()))

    def forward(self, x):
        return self.last(self.gain * self.first(x).tanh())


class Inflated(StateSpaceModel):
    def update_R(self, expectations):
        return 2 * super().update_R(expectations)


def trained(network, family=StateSpaceModel, **settings):
    return family(network, **settings).fit(X, Y, max_iter=2, progress=False)


def assert_same_predictions(one, other):
    assert torch.equal(one.predict(X).mean, other.predict(X).mean)
    assert torch.equal(one.predict(X).std, other.predict(X).std)


@pytest.fixture
def path(tmp_path):
    torch.manual_seed(0)
    return tmp_path / "model.pt"


@pytest.fixture
def model(path):
    model = trained(MLP(2, 1, 3))
    model.save(path)
    return model


@pytest.mark.parametrize(
    "build",
    [
        lambda: MLP(2, 1, 3).double(),
        lambda: RBF(2, 1, 3),
        lambda: Recurrent(2, 1, 2),
        lambda: nn.Sequential(
            nn.Linear(2, 3).requires_grad_(False), nn.BatchNorm1d(3).eval(), nn.Linear(3, 1)
        ),
    ],
)
def test_round_trip_keeps_everything(build, path):
    model = trained(build(), method="classic", R=0.3, structure={"R": "fixed"})
    model.metadata["columns"] = ["NO2(GT)", "é"]
    model.save(path)
    state = torch.get_rng_state()
    loaded = torchem.load(path.parent)
    assert torch.equal(state, torch.get_rng_state())
    assert_same_predictions(loaded, model)
    assert (loaded.history, loaded.metadata) == (model.history, model.metadata)
    assert loaded.method == "classic" and torch.equal(loaded.R, model.R)
    ours, theirs = loaded.network, model.network
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)
    for one, other in zip(ours.parameters(), theirs.parameters(), strict=True):
        assert one.requires_grad == other.requires_grad
    assert [part.training for part in ours.modules()] == [p.training for p in theirs.modules()]


def test_own_network_is_asked_for_and_filled(path):
    network = Own().double()
    network.first.requires_grad_(False)
    model = trained(network)
    model.save(path)
    with pytest.raises(TorchemError, match=r"Own.*network="):
        torchem.load(path)
    with pytest.raises(TorchemError, match=r"first.weight has shape \(4, 2\), not \(3, 2\)"):
        torchem.load(path, network=Own(4))
    assert_same_predictions(torchem.load(path, network=Own()), model)


@pytest.mark.parametrize("build", [Own, lambda: MLP(2, 1, 3, "relu")])
def test_mismatched_network_is_refused_untouched(model, path, build):
    network = build()
    before = copy.deepcopy(network.state_dict())
    with pytest.raises(TorchemError, match="does not match"):
        torchem.load(path, network=network)
    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)


def test_subclass_is_loaded_only_on_request(path):
    model = trained(MLP(2, 1, 3), Inflated)
    model.save(path)
    with pytest.raises(TorchemError, match="model_class=Inflated"):
        torchem.load(path)
    loaded = torchem.load(path, model_class=Inflated)
    assert type(loaded) is Inflated
    assert_same_predictions(loaded, model)


def flip_a_weight(path):
    weights = torch.load(path)["network"]["state"]["0.weight"].numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weights, weights[::-1]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "no model file"),
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "truncated"),
        (flip_a_weight, "damaged"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a torchem model"),
        (lambda path: torch.save(Own().state_dict(), path), "not a torchem model"),
        (lambda path: torch.save(Own(), path), "Python objects"),
        (lambda path: torch.save(torch.load(path) | {"version": 5}, path), "version 5.*Upgrade"),
        (lambda path: torch.save(torch.load(path) | {"family": "Other"}, path), "no model family"),
    ],
)
def test_bad_files_are_explained(model, path, spoil, message):
    spoil(path)
    with pytest.raises(TorchemError, match=message):
        torchem.load(path)


def test_failed_saves_keep_the_old_file(model, path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    model.metadata["means"] = np.zeros(2)
    with pytest.raises(TorchemError, match="metadata"):
        model.save(path)
    model.metadata["means"] = [0.0, 0.0]
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(TorchemError, match="No space"):
        model.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
