"""The Kronecker form judges itself on rows that it has not learned, whatever brings them."""

import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss, pad
from torch.overrides import TorchFunctionMode
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    TensorDataset,
    WeightedRandomSampler,
)

import torchem
from torchem import StateSpaceModel, TorchemError
from torchem.data.batches import Data
from torchem.weights.kronecker import batches, method

QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def mlp(inputs, outputs=1, width=64):
    hidden = nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


def kronecker(network, **settings):
    return StateSpaceModel(network, covariance="kronecker", drift=False, **settings)


def table(rows, inputs=20, noise=0.5):
    x = torch.randn(rows, inputs)
    return x, x[:, :1].sin() + 0.5 * x[:, 1:2] + noise * torch.randn(rows, 1)


def coverage(model, x, y):
    lower, upper = model.predict(x).interval(0.95)
    return float(((lower <= y) & (y <= upper)).double().mean())


class Stream(IterableDataset):
    def __init__(self, x, y, shuffles=True, jitter=0.0):
        self.x, self.y, self.shuffles, self.jitter = x, y, shuffles, jitter

    def __iter__(self):
        x = self.x + self.jitter * torch.randn_like(self.x)
        order = torch.randperm(len(x)) if self.shuffles else range(len(x))
        return ((x[row], self.y[row]) for row in order)


class Jittered(Dataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        return self.x[row] + 0.01 * torch.randn_like(self.x[row]), self.y[row]


class Buckets:
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return (rows.tolist() for rows in torch.randperm(self.rows).split(50))


def thrice(*parts):
    return [torch.cat([part] * 3) for part in parts]


def with_padding(rows):
    x, y = map(torch.stack, zip(*rows))
    return pad(x, (0, int(torch.randint(3, ())))), y


SOURCES = {
    "a stream that shuffles": lambda x, y: (DataLoader(Stream(x, y), 32, drop_last=True),),
    "a padded stream": lambda x, y: (DataLoader(Stream(x, y), 32, collate_fn=with_padding),),
    "an augmented stream": lambda x, y: (Stream(x, y, jitter=0.01),),
    "an augmented stream of labels": lambda x, y: (Stream(x, (y > 0).long(), False, 0.01),),
    "an augmented data set": lambda x, y: (Jittered(x, y),),
    "six batches": lambda x, y: ([*zip(x.split(100), y.split(100))],),
    "a batch sampler": lambda x, y: (DataLoader(TensorDataset(x, y), batch_sampler=Buckets(600)),),
    "draws with replacement": lambda x, y: (
        DataLoader(TensorDataset(x, y), 32, sampler=WeightedRandomSampler(torch.ones(600), 3000)),
    ),
    "copies in arrays": thrice,
    "copies in a data set": lambda x, y: (TensorDataset(*thrice(x, y)),),
    "copies in a stream": lambda x, y: (Stream(*thrice(x, y)),),
}


@pytest.mark.parametrize("source", SOURCES)
def test_no_pass_of_training_meets_a_held_out_row(source):
    x, y = table(600)
    x[:, 0] = torch.arange(600)
    fitted, held_out, both = (
        {round(row) for _ in range(4) for batch in part for row in batch.x[:, 0].tolist()}
        for part in Data.of(*SOURCES[source](x, y)).split(1)
    )
    assert len(held_out) == 60 and not fitted & held_out
    assert fitted | held_out == both == {*range(600)}


@pytest.mark.parametrize("is_stream", [False, True])
def test_coarse_rows_that_are_equal_by_chance_are_held_out_one_by_one(is_stream):
    x, y = torch.randint(100, (4000, 1)).float(), torch.randint(2, (4000,))
    fitted, held_out, _ = (Data.of(Stream(x, y)) if is_stream else Data.of(x, y)).split(0)
    assert sum(batch.rows for batch in held_out) == 400
    assert len({(*row.tolist(), int(y)) for one in fitted for row, y in zip(*one[:2])}) == 200


@pytest.mark.parametrize("source", ["a stream that shuffles", "six batches", "copies in arrays"])
def test_the_intervals_hold(source):
    model = kronecker(mlp(20)).fit(*SOURCES[source](*table(600)), progress=False)
    assert coverage(model, *table(2000)) > 0.88


def test_a_limit_on_a_shuffling_loader_only_shortens_its_passes():
    model, rows = kronecker(mlp(20)), DataLoader(TensorDataset(*table(600)), 50, shuffle=True)
    trainer = Trainer(accelerator="cpu", max_epochs=20, limit_train_batches=9, **QUIET)
    trainer.fit(torchem.EMLoop(model), rows)
    assert model.observed_count == 600 and coverage(model, *table(2000)) > 0.88


def test_a_stream_whose_rows_cannot_be_recognised_is_refused_and_its_list_is_not():
    x, y = table(200)
    model = kronecker(mlp(20, 2), likelihood="categorical")
    rows = DataLoader(Stream(x, (y[:, 0] > 0).long(), jitter=0.01), 32)
    with pytest.raises(TorchemError, match=r"cannot be told apart.*list\(loader\)"):
        model.fit(rows, progress=False)
    assert model.fit(list(rows), max_iter=1, progress=False).history


def test_batch_norm_survives_a_stream_that_leaves_one_row_over():
    network = nn.Sequential(nn.Linear(6, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 1))
    model = kronecker(network).fit(Stream(*table(641, 6, 0.2), shuffles=False), progress=False)
    x, y = table(1000, 6, 0.2)
    assert mse_loss(model.predict(x).mean, y).sqrt() < 0.3


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_nan_in_a_loader_is_named_so_that_it_can_be_found(shuffle):
    x, y = table(640)
    model = kronecker(mlp(20, width=4)).fit(x, y, max_iter=1, progress=False)
    x[400, 2] = torch.nan
    for call in model.predict, model.update, model.fit_uncertainty, model.fit:
        with pytest.raises(TorchemError, match=r"begins at row 384 .* row 16, column 2"):
            call(DataLoader(TensorDataset(x, y), 64, shuffle))
    with pytest.raises(TorchemError, match="row 400, column 2"):
        model.fit(x, y, batch_size=64)


class MaskedMean(nn.Module):
    def __init__(self):
        super().__init__()
        self.step, self.head = mlp(2, 16, 32), nn.Linear(16, 1)

    def forward(self, x):
        real = (x != 0).any(-1, keepdim=True)
        return self.head((self.step(x) * real).sum(1) / real.sum(1))


def test_a_pass_that_diverges_is_taken_back():
    """From this start, dead units revive in the third pass. The noise is 0.1."""

    def readings(rows):
        real = torch.arange(8) < torch.randint(1, 9, (rows, 1))
        x = (1 + 4 * torch.rand(rows, 8, 2)) * real[..., None]
        return x, (x[..., 0].sum(1) / real.sum(1) + 0.1 * torch.randn(rows))[:, None]

    torch.manual_seed(1)
    model = kronecker(MaskedMean(), standardize=False)
    model.fit(DataLoader(TensorDataset(*readings(600)), 64, shuffle=True), progress=False)
    x, y = readings(1000)
    assert mse_loss(model.predict(x).mean, y).sqrt() < 0.13


def overtrained(network, x, y, loss, steps=300):
    adam = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(steps):
        adam.zero_grad()
        loss(network(x), y).backward()
        adam.step()
    return network


@pytest.mark.parametrize(("width", "steps"), [(64, 300), (12, 1000)])
def test_numbers_that_are_known_by_heart_are_refused_and_other_rows_serve(width, steps):
    own, new = table(300), table(2000)
    network = overtrained(mlp(20, width=width), *own, mse_loss, steps)
    with pytest.raises(TorchemError, match=r"by heart.*held_out=True"):
        StateSpaceModel(network).fit_uncertainty(*own)
    model = StateSpaceModel(network).fit_uncertainty(*table(300), held_out=True)
    assert 0.92 < coverage(model, *new) < 0.98
    R = float(mse_loss(network(new[0]).detach(), new[1]))
    given = StateSpaceModel(network, R=R, structure={"R": "fixed"}).fit_uncertainty(*own)
    assert coverage(given, *new) > 0.92


def test_classes_that_are_known_by_heart_are_refused_and_other_rows_serve():
    x = torch.randn(2600, 20)
    y = (1.5 * x[:, :3]).softmax(1).multinomial(1)[:, 0]
    network = overtrained(mlp(20, 3), x[:300], y[:300], cross_entropy)
    model = StateSpaceModel(network, likelihood="categorical")
    with pytest.raises(TorchemError, match=r"by heart.*held_out=True"):
        model.fit_uncertainty(x[:300], y[:300])
    others = DataLoader(TensorDataset(x[300:600], y[300:600]), 64)
    top = model.fit_uncertainty(others, held_out=True).predict(x[600:]).probs.max(1)
    assert abs(top.values.mean() - (top.indices == y[600:]).float().mean()) < 0.06


def test_the_intervals_follow_noise_that_grows_with_the_target(tmp_path):
    x = 4 * torch.rand(4000, 1)
    y, is_dear = x.exp() * (1 + 0.2 * torch.randn(4000, 1)), x[:, 0] > 3.2
    model = kronecker(mlp(1, width=16)).fit(x[:800], y[:800], progress=False)
    model.save(tmp_path / "model.pt")
    model = torchem.load(tmp_path / "model.pt", network=mlp(1, width=16))
    assert model.update(x[800:1000], y[800:1000]).doubted.sum() < 2 and model.trace_Q == 0
    assert coverage(model, x[is_dear], y[is_dear]) > 0.88
    found = model.predict(x[:50])
    assert found.std[x[:50] < 1].mean() < found.std[x[:50] > 3].mean() / 4
    torch.testing.assert_close(model.export()(x[:50])[1], found.std, rtol=1e-3, atol=0)


@pytest.mark.parametrize("covariance", ["full", "kronecker"])
def test_a_total_over_a_loaders_rows_has_the_spread_of_linear_regression(covariance):
    x = torch.randn(100, 2)
    y = 3 + x.sum(1, keepdim=True) + 0.5 * torch.randn(100, 1)
    model = StateSpaceModel(nn.Linear(2, 1), covariance=covariance, drift=False, standardize=False)
    model.fit(x, y, progress=False)
    new, design = torch.randn(1000, 2), pad(x, (0, 1), value=1.0)
    sums = pad(new, (0, 1), value=1.0).sum(0)
    wanted = (float(model.R) * (1000 + sums @ torch.linalg.solve(design.T @ design, sums))).sqrt()
    found = model.predict(DataLoader(TensorDataset(new), 50))
    assert found.sample(1000, seed=0).sum(1).std() == pytest.approx(float(wanted), rel=0.15)
    torch.testing.assert_close(found.model_variance, model.predict(new).model_variance)


def test_a_network_that_cannot_fit_in_memory_is_refused_before_the_rows_are_read(monkeypatch):
    monkeypatch.setattr(method, "free_memory", lambda device: 1e8)
    with pytest.raises(TorchemError, match=r"0\.1 GB of memory is free"):
        kronecker(mlp(20, width=1500)).fit(*table(50), progress=False)


@pytest.mark.parametrize("max_iter", [2, 200])
def test_a_saved_model_holds_no_rows(max_iter, tmp_path):
    x, y = table(400, 3)
    model = kronecker(mlp(3, width=8), standardize=False)
    model.fit(TensorDataset(x[:300], y[:300]), max_iter=max_iter, progress=False)
    model.update(DataLoader(TensorDataset(x[300:], y[300:]), 32))
    model.save(tmp_path / "model.pt")
    leaves = torch.utils._pytree.tree_leaves(torch.load(tmp_path / "model.pt", weights_only=True))
    held = torch.cat([one.flatten().float() for one in leaves if isinstance(one, torch.Tensor)])
    # The ends of a range may stay, and a typical value.
    assert torch.isin(y, held).sum() == 0 and torch.isin(x[:, 0], held).sum() <= 3


class Reads(TorchFunctionMode):
    """Notes the calls that bring a tensor's values to Python, and so would wait for a GPU."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        reading = "item", "tolist", "numpy", "equal", "nonzero", "__bool__", "__float__", "__int__"
        self.calls += [name for name in reading if name == getattr(func, "__name__", "")]
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("likelihood", ["gaussian", "bernoulli", "categorical"])
def test_a_pass_over_tensors_reads_none_of_their_values(likelihood):
    x, y = table(300, 3)
    y = y if likelihood == "gaussian" else (y[:, 0] > 0).long()
    model = kronecker(mlp(3, 1 + (likelihood == "categorical"), 4), likelihood=likelihood)
    units = model.fit(x, y, max_iter=1, progress=False).state.units
    data = Data.of(x, y, None, torch.rand(300)).shuffled()
    with Reads() as reads:
        rows = sum(len(batches.standard(batch, units).y) for batch in data)
    assert rows == 300 and reads.calls == []
