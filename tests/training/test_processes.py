"""Under Lightning's `strategy="ddp"`, the Kronecker form sees each row once."""

import json
import os
import pickle
import subprocess
import sys

import pytest
from torch import nn

import torchem

SCRIPT = """
import json
import warnings
from datetime import timedelta
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchem

torch.manual_seed(0)
x = torch.randn(201, 2)
y = x.sum(1) + 0.1 * torch.randn(201)
results = {}


class Stream(IterableDataset):
    def __iter__(self):
        return zip(x, y)


def fit(epochs, *loaders):
    model = torchem.StateSpaceModel(torch.nn.Linear(2, 1), covariance="kronecker", drift=False)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=2,
        strategy=pl.strategies.DDPStrategy(timeout=timedelta(seconds=60)),
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(torchem.EMLoop(model), *loaders)
    return model, trainer


held = TensorDataset(x[:5], y[:5] + 10 * (torch.arange(5) % 2))
model, trainer = fit(6, DataLoader(TensorDataset(x, y), 20), DataLoader(held, 10))
results["val_mse"] = float(trainer.callback_metrics["val_mse"])
results["rows"] = model.observed_count
with warnings.catch_warnings(action="ignore"):
    results["learned again"] = int(model.update(x, y).learned.sum())

try:
    fit(1, DataLoader(Stream(), 20))
except torchem.TorchemError as error:
    results["stream"] = str(error)

model, trainer = fit(3, DataLoader(TensorDataset(x, y), 1, shuffle=True))
results["iterations"] = len(model.history)
Path(f"{trainer.global_rank}.json").write_text(json.dumps(results))
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    (folder / "train.py").write_text(SCRIPT)
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": loopback}
    command = [sys.executable, "train.py"]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr[-1500:]
    return json.loads((folder / "0.json").read_text())


def test_each_row_counts_once_and_is_known_to_have_been_learned(results):
    """The rows do not divide evenly between the processes."""
    assert (results["rows"], results["learned again"]) == (201, 0)


def test_a_stream_that_every_process_would_read_whole_is_refused(results):
    assert "each row would count in every process" in results["stream"]


def test_the_processes_take_equally_many_steps_on_batches_of_one_row(results):
    """Otherwise one waits for the other for ever."""
    assert results["iterations"] == 3


def test_val_mse_is_over_the_rows_of_all_processes(results):
    """Two of five rows are off by 10, and fall to one process, which a sixth row pads."""
    assert results["val_mse"] == pytest.approx(40, rel=0.1)


def test_the_loop_pickles_as_a_module_of_both_lightning_packages():
    """That is how strategy="ddp_spawn" sends it to a process."""
    lightning = pytest.importorskip("lightning")
    loop = torchem.EMLoop(torchem.StateSpaceModel(nn.Linear(2, 1)), tol=0.5)
    sent = pickle.loads(pickle.dumps(loop))
    assert sent.tol == 0.5 and type(sent) is type(loop)
    assert isinstance(sent, lightning.LightningModule)
