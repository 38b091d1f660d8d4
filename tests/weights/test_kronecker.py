"""The Kronecker form: networks and data as PyTorch users hold them."""

import copy
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchem
from torchem import EMLoop, StateSpaceModel, TorchemError
from torchem.data.shapes import shapes
from torchem.networks import CNN

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def mlp(inputs, outputs, width=32):
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))


def kronecker(network, likelihood="gaussian", drift=False, **options):
    return StateSpaceModel(
        network, likelihood=likelihood, covariance="kronecker", drift=drift, **options
    )


def waves(rows, sign=1):
    """The noise's standard deviation is 2."""
    x = 4 * torch.rand(rows, 2) - 2
    return x, 50 + 10 * sign * (x[:, :1].sin() + x[:, 1:] / 2) + 2 * torch.randn(rows, 1)


def digits():
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return images.float()[order] / 16, labels[order]


def accuracy(scores, y):
    return float((scores.argmax(1) == y).float().mean())


def rmse(model, x, y):
    return float((model.predict(x).mean - y).square().mean().sqrt())


def trained_by_adam(network, x, y, steps=300):
    adam = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(steps):
        adam.zero_grad()
        cross_entropy(network(x), y).backward()
        adam.step()
    return network


def test_a_linear_network_has_the_posterior_of_bayesian_linear_regression():
    x = torch.randn(300, 6, dtype=torch.float64) @ torch.randn(6, 6, dtype=torch.float64)
    y = x @ torch.randn(6, 1, dtype=torch.float64) + torch.randn(300, 1, dtype=torch.float64)
    model = kronecker(nn.Linear(6, 1).double(), standardize=False).fit(x, y, progress=False)
    R, prior = float(model.R), float(model.state.fitted.covariance.values)
    design, new = (nn.functional.pad(part, (0, 1), value=1.0) for part in (x, 5 * x[:9]))
    P = torch.linalg.inv(design.T @ design / R + prior * torch.eye(7))
    found = model.predict(new[:, :-1])
    torch.testing.assert_close(found.mean, new @ P @ design.T @ y / R, atol=1e-6, rtol=1e-6)
    torch.testing.assert_close(found.std[:, 0], (((new @ P) * new).sum(1) + R).sqrt())


def test_a_linear_network_agrees_with_the_exact_form():
    x = torch.randn(400, 5)
    y = x @ torch.randn(5, 1) + 3 + 0.5 * torch.randn(400, 1)
    exact = StateSpaceModel(nn.Linear(5, 1), covariance="full", drift=False)
    wanted, found = (
        model.fit(x, y, progress=False).predict(3 * x[:50])
        for model in (exact, kronecker(nn.Linear(5, 1)))
    )
    assert ((found.mean - wanted.mean).abs() < 0.05 * wanted.std).all()
    torch.testing.assert_close(found.std, wanted.std, rtol=0.02, atol=0)


@pytest.fixture(scope="module")
def regression():
    torch.manual_seed(0)
    x, y = waves(1500)
    return kronecker(mlp(2, 1)).fit(DataLoader(TensorDataset(x, y), 64), progress=False)


def test_a_loader_gives_the_noise_level_and_honest_intervals(regression):
    x, y = waves(3000)
    low, high = regression.predict(DataLoader(TensorDataset(x, y), 500)).interval(0.95)
    assert float(regression.R) == pytest.approx(4, rel=0.2)
    assert rmse(regression, x, y) < 2.15
    assert 0.93 < ((low < y) & (y < high)).float().mean() < 0.97
    assert regression.predict(10 * x).std.mean() > 1.2 * regression.predict(x).std.mean()


def test_a_saved_model_predicts_and_updates_alike(regression, tmp_path):
    regression.save(file := tmp_path / "model.pt")
    twins, (x, y) = (copy.deepcopy(regression), torchem.load(file, network=mlp(2, 1))), waves(50)
    for model in twins:
        model.update(x, y)
    torch.testing.assert_close(*(model.predict(x).std for model in twins))
    torch.testing.assert_close(*(model.predict(x).mean for model in twins))


def test_a_fit_on_arrays_keeps_every_call_of_the_other_forms():
    x, y = waves(300)
    model = kronecker(mlp(2, 1, 8)).fit(x, y, progress=False)
    assert 1.7 < (model.left_out.mean - y).square().mean().sqrt() < 2.8
    assert (model.smooth(x, y).mean - y).square().mean().sqrt() < 2.5
    assert model.input_relevance.sum() == pytest.approx(1)
    assert model.update(*waves(20)).learned.all()


def test_a_cnn_with_batch_norm_learns_from_a_data_set():
    x, y = digits()
    x = x.view(-1, 1, 8, 8)
    stage = nn.Conv2d(1, 12, 3), nn.BatchNorm2d(12), nn.ReLU(inplace=True)
    network = nn.Sequential(*stage, nn.Flatten(), nn.Linear(432, 10))
    model = StateSpaceModel(network, likelihood="categorical", drift=False)
    model.fit(TensorDataset(x[:1200], y[:1200]), progress=False)
    assert model.chosen_covariance == "kronecker"
    assert network[1].running_mean.any() and network[0].weight.dtype == torch.float32
    assert accuracy(model.predict(x[1200:]).probs, y[1200:]) > 0.96
    assert (model.predict(x).probs.argmax(1) == network.eval()(x).argmax(1)).all()


class Words(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.norm, self.head = nn.Embedding(30, 8), nn.LayerNorm(8), nn.Linear(8, 2)

    def forward(self, words, mask):
        pooled = (self.table(words) * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
        return SimpleNamespace(logits=self.head(self.norm(pooled)))


def padded(rows):
    words = pad_sequence([row for row, _ in rows], batch_first=True)
    return {"words": words, "mask": words > 0, "labels": torch.stack([y for _, y in rows])}


@pytest.mark.parametrize("kind", ["ragged loader", "mapping", "tuple"])
def test_sequences_come_as_mappings_or_tuples(kind):
    texts = [torch.randint(1, 30, (length,)) for length in torch.randint(1, 12, (900,)).tolist()]
    rows = [(text, ((text < 15).float().mean() > 0.5).long()) for text in texts]
    train, test = padded(rows[:700]), padded(rows[700:])
    model = StateSpaceModel(Words(), likelihood="categorical", drift=False)
    if kind == "ragged loader":
        data, new = (DataLoader(part, 32, collate_fn=padded) for part in (rows[:700], rows[700:]))
        model.fit(data, progress=False).update(data)
    elif kind == "mapping":
        model.fit(train, progress=False).update(train)
        new = test
    else:
        given, new = ((part["words"], part["mask"]) for part in (train, test))
        model.fit(given, train["labels"], progress=False).update(given, train["labels"])
    assert accuracy(model.predict(new).probs, test["labels"]) > 0.87


class Stream(IterableDataset):
    """Raises `error` once `budget` rows have been read."""

    def __init__(self, x, y, budget=float("inf"), error=OSError):
        self.rows, self.budget, self.error = [*zip(x, y)], budget, error

    def __iter__(self):
        for row in self.rows:
            if (budget := self.budget - 1) < 0:
                raise self.error("the disk is gone")
            self.budget = budget
            yield row


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_loader_that_fails_halfway_leaves_the_best_model_so_far(error):
    x, y = waves(1000)
    model = kronecker(mlp(2, 1))
    with pytest.raises(error):
        model.fit(Stream(x, y, 12_500, error), batch_size=32, progress=False)
    assert model.history and rmse(model, x, y) < 3
    before = model.predict(x).mean
    with pytest.raises(error):
        model.update(DataLoader(Stream(x, -y, 3500, error), 32))
    assert torch.equal(model.predict(x).mean, before)


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    x, y = waves(600)
    loader, first = DataLoader(TensorDataset(x, y), 32, shuffle=True), mlp(2, 1)

    def run(epochs, folder, checkpoint=None):
        torch.manual_seed(1)
        model, saving = kronecker(copy.deepcopy(first)), ModelCheckpoint(tmp_path / folder)
        trainer = Trainer(max_epochs=epochs, callbacks=[saving], **QUIET)
        trainer.fit(EMLoop(model), loader, ckpt_path=checkpoint)
        return model, saving.best_model_path

    whole, resumed = run(5, "whole")[0], run(5, "rest", run(2, "start")[1])[0]
    assert len(resumed.history) == 5
    torch.testing.assert_close(resumed.predict(x).mean, whole.predict(x).mean)


def test_pretrained_weights_keep_their_units_and_frozen_ones_their_values():
    x = torch.randn(400, 2)
    network = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Linear(2, 1))
    network[0].requires_grad_(False)
    network[2].bias.data.fill_(100)
    y = network.eval()(x).detach() + 0.3 * x[:, :1] + 0.05 * torch.randn(400, 1)
    before = copy.deepcopy(network.state_dict())
    kronecker(network, pretrained=True).fit(x, y, progress=False)
    assert (network(x) - y).square().mean().sqrt() < 0.07
    for name in "0.weight", "1.running_mean":
        assert torch.equal(network.state_dict()[name], before[name])


@pytest.mark.parametrize("covariance", ["auto", "full"])
def test_fit_uncertainty_keeps_every_bit_and_mends_overconfidence(covariance):
    x, y = digits()
    network = trained_by_adam(mlp(64, 10, 12), x[:150], y[:150], 600)
    before = copy.deepcopy(network.state_dict())
    model = StateSpaceModel(network, likelihood="categorical", covariance=covariance)
    found = model.fit_uncertainty(x[:150], y[:150]).predict(x[150:])
    assert all(torch.equal(value, before[name]) for name, value in network.state_dict().items())
    assert (found.probs.argmax(1) == network(x[150:]).argmax(1)).all()
    # It gains at least half of what a temperature chosen on the test rows would.
    plain, *others = (cross_entropy(network(x[150:]) / T, y[150:]) for T in torch.arange(1, 4, 0.1))
    assert -found.log_prob(y[150:]).mean() < (plain + min(others)) / 2 < plain


def test_an_update_on_two_classes_does_not_forget_the_others():
    x, y = digits()
    model = kronecker(mlp(64, 10), "categorical").fit(x[:600], y[:600], progress=False)
    before = accuracy(model.predict(x[1200:]).probs, y[1200:])
    two = (y[:1200] < 2).nonzero()[-100:, 0]
    model.update(x[two], y[two])
    assert accuracy(model.predict(x[1200:]).probs, y[1200:]) > before - 0.02


def test_an_update_learns_a_class_that_the_fit_never_saw():
    x, y = digits()
    old, new = ((y[:1200] != 9) == is_old for is_old in (True, False))
    model = kronecker(mlp(64, 10), "categorical", classes=[*range(10)])
    model.fit(x[:1200][old][:700], y[:1200][old][:700], progress=False)
    new[1000:] = True
    before = model.predict(x[1200:]).probs.argmax(1) == y[1200:]
    model.update(x[:1200][new], y[:1200][new])
    after, nines = model.predict(x[1200:]).probs.argmax(1) == y[1200:], y[1200:] == 9
    assert not before[nines].any() and after[nines].float().mean() > 0.5
    assert after.sum() > before.sum()


@pytest.mark.parametrize("seed", range(2))
def test_a_deep_network_on_few_rows_does_not_collapse_to_chance(seed):
    x, y = shapes(700, 16, torch.Generator().manual_seed(0)).tensors
    torch.manual_seed(seed + 1)
    model = kronecker(CNN(1, 5), "categorical")
    model.fit(x[:200], y[:200], max_iter=6, batch_size=64, progress=False)
    assert accuracy(model.predict(x[200:]).probs, y[200:]) > 0.5


def test_a_committee_keeps_each_members_batch_norm_statistics(tmp_path):
    def network():
        return nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 1))

    x, y = waves(200)
    model = torchem.Committee(network(), 2, covariance="kronecker", drift=False)
    model.fit(TensorDataset(x, y), max_iter=2, progress=False).save(tmp_path / "model.pt")
    again = torchem.load(tmp_path / "model.pt", network=network())
    torch.testing.assert_close(again.predict(x).mean, model.predict(x).mean)


def test_with_drift_an_update_follows_a_change():
    errors, first = {}, waves(1500)
    for drift in False, True:
        model = kronecker(mlp(2, 1), drift=drift).fit(*first, progress=False)
        model.update(*waves(300, sign=-1))
        errors[drift] = rmse(model, *waves(1000, sign=-1))
    assert errors[True] < min(3.5, errors[False] / 2)


def test_predict_is_as_accurate_as_the_network_that_it_trained():
    x, y = digits()
    x = x.view(-1, 1, 8, 8)
    stages = [
        part
        for a, b in ((1, 4), (4, 8))
        for part in (nn.Conv2d(a, b, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2))
    ]
    network = trained_by_adam(nn.Sequential(*stages, nn.Flatten(), mlp(32, 10, 8)), x[:80], y[:80])
    model = StateSpaceModel(network, likelihood="categorical", drift=False, standardize=False)
    model.fit(x[:80], y[:80], max_iter=8, progress=False)
    assert (model.predict(x[80:500]).probs.argmax(1) == network(x[80:500]).argmax(1)).all()


@pytest.mark.parametrize("covariance", ["auto", "kronecker"])
@pytest.mark.parametrize("pretrained", [False, True])
def test_a_trained_network_keeps_its_units(covariance, pretrained):
    x = torch.randn(200, 2)
    y = x.sum(1, keepdim=True) + 100 + 0.1 * torch.randn(200, 1)
    network = nn.Linear(2, 1)
    network.load_state_dict({"weight": torch.ones(1, 2), "bias": torch.tensor([100.0])})
    model = StateSpaceModel(network, drift=False, covariance=covariance, pretrained=pretrained)
    model.fit(x, y, progress=False)
    assert (network(x) - y).abs().max() < 0.5


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lambda x, y: [iter([(x, y)])], "only once"),
        (lambda x, y: [DataLoader(TensorDataset(x))], "no targets"),
        (lambda x, y: [DataLoader(TensorDataset(x[:0], y[:0]))], "no batch"),
        (lambda x, y: [TensorDataset(x, y), y], "Leave those out"),
        (lambda x, y: [TensorDataset(x.log(), y)], "must be finite"),
        (lambda x, y: [TensorDataset(x, y.expand(-1, 3))], "1 outputs"),
        (lambda x, y: [TensorDataset(x[:, :1], y)], "fails on a batch"),
        (lambda x, y: [{"a": x, "b": x[:5]}, y], "rows"),
    ],
)
def test_bad_data_are_refused_before_the_network_changes(given, cause):
    network = mlp(2, 1)
    before = copy.deepcopy(network.state_dict())
    with pytest.raises(TorchemError, match=cause):
        kronecker(network).fit(*given(*waves(40)), progress=False)
    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("rows", [1, 2, 9, 129])
def test_a_few_rows_give_finite_error_bars(rows):
    x, y = waves(rows)
    found = kronecker(mlp(2, 1, 4)).fit(x, y, max_iter=3, progress=False).predict(x)
    assert found.mean.isfinite().all() and (found.std > 0).all() and found.std.isfinite().all()


TWO_PROCESSES = """
import os, torch, torchem
from pytorch_lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

x, y = torch.load("rows.pt")
torch.manual_seed(int(os.environ.get("LOCAL_RANK", 0)))
network = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 1))
model = torchem.StateSpaceModel(network, covariance="kronecker", drift=False)
quiet = dict(logger=False, enable_progress_bar=False, enable_checkpointing=False)
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=100, **quiet)
trainer.fit(torchem.EMLoop(model), DataLoader(TensorDataset(x, y), 64, shuffle=True))
model.save(f"{trainer.global_rank}.pt")
trainer.strategy.barrier()
"""


def test_two_processes_share_one_posterior_of_all_the_rows(tmp_path, regression, monkeypatch):
    torch.save(waves(1500), tmp_path / "rows.pt")
    (tmp_path / "train.py").write_text(TWO_PROCESSES)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    subprocess.run([sys.executable, "train.py"], cwd=tmp_path, check=True, timeout=240)
    models = [torchem.load(tmp_path / f"{rank}.pt", network=mlp(2, 1)) for rank in (0, 1)]
    x, y = waves(3000)
    for name in "mean", "std":
        torch.testing.assert_close(*(getattr(model.predict(x), name) for model in models))
    assert rmse(models[0], x, y) < 1.03 * rmse(regression, x, y)
    # The precision of the last bias is N / R in standard units, so it counts the rows.
    for model in models[0], regression:
        posterior = model.state.fitted
        precision = posterior.covariance.layers[-1].factors().A[0][0, -1, -1]
        assert float(precision * posterior.parameters.R) == pytest.approx(1500, rel=0.05)


@pytest.mark.parametrize("likelihood", ["gaussian", "gamma", "poisson", "student_t"])
def test_fit_uncertainty_after_a_fit_keeps_the_units_of_that_fit(likelihood):
    x, y = waves(300)
    network = nn.Sequential(nn.LazyLinear(8), nn.Tanh(), nn.LazyLinear(1))
    model = kronecker(network, likelihood).fit(x, y := y.round(), max_iter=5, progress=False)
    before = model.predict(x).mean
    torch.testing.assert_close(
        model.fit_uncertainty(x, y).predict(x).mean, before, rtol=0.01, atol=0
    )


def test_a_likelihood_of_ones_own_is_learned_from_batches():
    x = torch.randn(3000, 2)
    mean = (x[:, :1].sin() + x[:, 1:] / 2).exp()
    y = torch.distributions.Gamma(10, 10 / mean).sample()
    found = kronecker(mlp(2, 1), "gamma").fit(x[:2000], y[:2000], progress=False).predict(x[2000:])
    assert (found.mean / mean[2000:] - 1).abs().mean() < 0.06
    assert float((found.std / found.mean).median()) == pytest.approx(10**-0.5, rel=0.1)


@pytest.mark.parametrize(("shift", "noise"), [(200, 0), (0, 6)])
def test_update_follows_a_far_shift_and_a_leap_of_the_noise(shift, noise):
    model = kronecker(mlp(2, 1), drift=True).fit(*waves(600), progress=False)
    x, y = waves(2400)
    y = y + shift + noise * torch.randn_like(y)
    model.update(x[:400], y[:400])
    low, high = model.predict(x[400:]).interval()
    assert rmse(model, x[400:], y[400:]) < 1.3 * (4 + noise**2) ** 0.5
    assert ((low < y[400:]) & (y[400:] < high)).float().mean() > 0.9
