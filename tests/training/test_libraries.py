"""Where torchem meets Lightning, torch, scikit-learn, Hydra and the operating system."""

import builtins
import io
import logging
import os
import re
import stat
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    RandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

import torchem
from torchem.cli.main import main
from torchem.cli.messages import as_command
from torchem.networks import MLP
from torchem.numerics.devices import free_memory
from torchem.sklearn import EMClassifier, EMRegressor

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
TABLE = ["dataset=table", "dataset.target=y", "trainer.max_iter=2", "trainer.progress=false"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)


def plane(rows=60):
    x, noise = torch.randn(rows, 3, generator=torch.Generator().manual_seed(1)).split(2, 1)
    return x, x[:, 0] - x[:, 1] + 0.1 * noise[:, 0]


def series():
    """z(t) = 0.9 z(t-1) + noise."""
    noise, z = np.random.default_rng(0).standard_normal(120), [0.0]
    for step in noise[1:]:
        z.append(0.9 * z[-1] + step)
    return torch.tensor(z)[:, None]


def table():
    x, y = plane()
    return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y})


def linear(**settings):
    torch.manual_seed(0)
    return torchem.StateSpaceModel(nn.Linear(2, 1), **settings)


def loader(*tensors, **options):
    return DataLoader(TensorDataset(*tensors), **options)


def trainer(epochs=4, **options):
    return pl.Trainer(accelerator="cpu", max_epochs=epochs, **QUIET | options)


def train(model, *loaders, epochs=4, resume=None, **options):
    used = trainer(epochs, **options)
    used.fit(torchem.EMLoop(model, tol=0), *loaders, ckpt_path=resume)
    return used


def likelihood(model):
    return model.history[-1]["log_likelihood"]


def says(pattern, call):
    """Whether torchem warns of this, or refuses the call for it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
            said = [one.message for one in caught if one.category is torchem.TorchemWarning]
        except torchem.TorchemError as error:
            said = [error]
    return any(re.search(pattern, str(one), re.I) for one in said)


# Data loaders


def test_a_shuffling_loader_is_refused_for_latent_dynamics():
    with pytest.raises(torchem.TorchemError, match="shuffle=False"):
        train(torchem.LatentDynamics(1, "linear"), loader(series(), batch_size=120, shuffle=True))


def test_a_shuffling_loader_is_refused_where_the_order_is_time():
    rows = TensorDataset(*plane())
    for sampler in DistributedSampler(rows, num_replicas=1, rank=0), [*range(60)][::-1]:
        with pytest.raises(torchem.TorchemError, match="shuffle=False"):
            train(linear(drift=True), DataLoader(rows, 20, sampler=sampler))
    with pytest.raises(torchem.TorchemError, match="shuffle=False"):
        linear(drift=True).fit(DataLoader(rows, 20, shuffle=True), progress=False)


def test_a_series_that_is_cut_into_batches_is_refused():
    with pytest.raises(torchem.TorchemError, match="batch_size=120"):
        train(torchem.LatentDynamics(1, "linear"), loader(series(), batch_size=8))


@pytest.mark.parametrize("covariance", ["full", "kronecker"])
@pytest.mark.parametrize("kind", ["drop_last", "replacement"])
def test_a_loader_loses_no_row(kind, covariance):
    x, y = plane()
    options = {"drop_last": True}
    if kind == "replacement":
        options = {"sampler": RandomSampler(range(60), replacement=True)}
    models = [linear(drift=False, covariance=covariance) for _ in range(3)]
    train(models[0], loader(x, y, batch_size=32))
    train(models[1], rows := loader(x, y, batch_size=32, **options))
    models[2].fit(rows, max_iter=4, tol=0, progress=False)
    for model in models[1:]:
        assert model.observed_count == 60
        torch.testing.assert_close(
            model.predict(x).mean, models[0].predict(x).mean, atol=1e-3, rtol=0
        )
    assert len(models[0].predict(rows).mean) == len(models[0].update(rows).mean) == 60


@pytest.mark.parametrize("covariance", ["full", "kronecker"])
def test_a_limit_that_would_lose_rows_is_refused(covariance):
    model, rows = linear(covariance=covariance), loader(*plane(), batch_size=10)
    with pytest.raises(torchem.TorchemError, match="30 of 60 rows"):
        train(model, rows, limit_train_batches=3)
    with pytest.raises(torchem.TorchemError, match="3 batches"):
        train(model, [*rows], limit_train_batches=3)
    train(model, rows, limit_train_batches=6)
    train(model, rows, fast_dev_run=True)


def test_a_weighted_sampler_is_refused_where_one_pass_is_kept():
    rows = loader(*plane(), batch_size=10, sampler=WeightedRandomSampler(torch.ones(60), 60))
    for call in partial(train, linear(drift=False)), linear(drift=False).fit:
        with pytest.raises(torchem.TorchemError, match="other rows in every pass"):
            call(rows)


def test_independent_rows_resume_from_a_shuffling_loader():
    rows, model = loader(*plane(), batch_size=20, shuffle=True), linear(drift=False)
    train(model, rows, epochs=2).save_checkpoint("run.ckpt")
    resumed, unbroken = linear(drift=False), linear(drift=False)
    train(unbroken, rows)
    train(resumed, rows, resume="run.ckpt")
    assert likelihood(resumed) == pytest.approx(likelihood(unbroken))


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere workers share no descriptors.")
def test_a_loader_with_a_worker_may_have_many_batches():
    import resource

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    rows, model = loader(*plane(400), batch_size=2, num_workers=1, timeout=30), linear(drift=False)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/proc/self/fd")) + 200, limits[1]))
    try:
        assert sum(1 for _ in rows) == 200  # The loader itself is within the limit.
        train(model, rows, epochs=1)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert len(model.history) == 1


@pytest.mark.parametrize("covariance", ["full", "kronecker"])
@pytest.mark.parametrize("batches", [lambda rows: rows, list], ids=["loader", "list"])
def test_a_data_modules_batch_hooks_reach_every_form(batches, covariance):
    x, y = plane()

    class Shifted(pl.LightningDataModule):
        def train_dataloader(self):
            rows = batches(loader(x, y, batch_size=20))
            return DataLoader(rows, None) if isinstance(rows, list) else rows

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch[0], 2 * batch[1]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0], batch[1] + 100

    model = linear(covariance=covariance, drift=False)
    trainer().fit(torchem.EMLoop(model), datamodule=Shifted())
    assert float((model.predict(x).mean - (2 * y + 100)).abs().mean()) < 0.3


# The trainer


def test_test_mse_with_missing_targets_does_not_depend_on_the_batch_size():
    x, y = plane()
    loop = torchem.EMLoop(linear().fit(x, y, max_iter=5, progress=False))
    sparse = y.where(torch.arange(60) % 4 == 0, torch.nan)
    one, whole = (trainer().test(loop, loader(x, sparse, batch_size=size))[0] for size in (1, 60))
    assert one["test_mse"] == pytest.approx(whole["test_mse"], rel=1e-4)


def test_trainer_test_scores_a_model_that_learned_online():
    (x, y), model = plane(), linear()
    model.update(x, y)
    found = trainer().test(torchem.EMLoop(model), loader(x, y, batch_size=60))[0]
    right = float((model.predict(x).mean - y).square().mean())
    assert found.get("test_mse") == pytest.approx(right, rel=1e-3)


def test_early_stopping_works_with_validation_inside_an_epoch():
    rows, model = loader(*plane(), batch_size=10), linear()
    options = {"val_check_interval": 0.5, "callbacks": [pl.callbacks.EarlyStopping("val_mse")]}
    if not says("val_check_interval", lambda: train(model, rows, rows, **options)):
        assert model.history


def test_a_second_fit_with_more_epochs_carries_the_run_on():
    rows, model, used = loader(*plane(), batch_size=60), linear(), trainer(3)
    loop = torchem.EMLoop(model, tol=0)
    used.fit(loop, rows)
    used.fit_loop.max_epochs = 6
    used.fit(loop, rows)
    assert len(model.history) == used.global_step == 6


def test_the_trainer_of_the_lightning_package_takes_the_loop():
    lightning, model = pytest.importorskip("lightning"), linear()
    used = lightning.Trainer(accelerator="cpu", max_epochs=2, **QUIET)
    used.fit(torchem.EMLoop(model), loader(*plane(), batch_size=60))
    assert len(model.history) == 2


def test_fit_in_a_slurm_job_ignores_a_requeue_checkpoint_in_the_working_folder(monkeypatch):
    other = {"state_dict": {}, "epoch": 1, "pytorch-lightning_version": pl.__version__}
    torch.save(other, "hpc_ckpt_1.ckpt")
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    assert len(linear().fit(*plane(), max_iter=3, progress=False).history) == 3


# Global state, threads and devices


def test_fits_in_threads_leave_the_log_levels_as_they_were(caplog):
    for name in ("pytorch_lightning", "lightning_fabric", "lightning_utilities"):
        caplog.set_level(logging.INFO, name)
    with ThreadPoolExecutor(2) as pool:  # The first to start is the first to end.
        for limit, model in ((20, linear()), (60, linear())):
            pool.submit(model.fit, *plane(), max_iter=limit, tol=0, progress=False)
    assert logging.getLogger("pytorch_lightning").level == logging.INFO


def test_random_state_holds_when_estimators_are_fitted_in_threads():
    x, y = (part.numpy() for part in plane(12))

    def fitted(seed):
        return EMRegressor(hidden=[2] * 30, random_state=seed).partial_fit(x, y).predict(x)

    serial, interval = [*map(fitted, range(8))], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            threaded = [*pool.map(fitted, range(8))]
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_allclose(threaded, serial, atol=1e-6)


def test_an_estimator_does_not_reseed_the_gpus(monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    EMRegressor(hidden=[], max_iter=1, random_state=0).fit(*(part.numpy() for part in plane()))
    assert not seeds


def test_a_sound_file_loads_when_torch_is_set_to_map_files():
    from torch.utils.serialization import config

    linear().fit(*plane(), max_iter=2, progress=False).save("model.pt")
    with config.patch({"load.mmap": True}):
        assert len(torchem.load("model.pt").history) == 2


# scikit-learn


def test_the_model_of_an_estimator_matches_columns_by_name():
    frame = table()
    estimator = EMRegressor(hidden=[], max_iter=5, random_state=0).fit(frame[["a", "b"]], frame.y)
    found = estimator.model_.predict(frame[["b", "a"]]).mean.numpy()
    np.testing.assert_allclose(found, estimator.predict(frame[["a", "b"]]), atol=1e-5)


def test_partial_fit_refuses_other_classes_than_the_first():
    x, y = (part.numpy() for part in plane())
    estimator = EMClassifier(hidden=[], random_state=0).partial_fit(x, 1 * (y > 0), classes=[0, 1])
    with pytest.raises(ValueError, match="classes"):
        estimator.partial_fit(x, 1 * (y > 0), classes=[0, 1, 2])


# The commands

GREEDY = """
import torch

class Net(torch.nn.Linear):
    def __init__(self, inputs, outputs, scratch=1):
        super().__init__(inputs, outputs)
        self.scratch = scratch

    def forward(self, x):
        if len(x) > 10:
            torch.empty(self.scratch)
        return super().forward(x)
"""
CUSTOM = [*TABLE, "dataset.path=train.csv", "network=custom", "network._target_=greedy.Net"]


@pytest.fixture
def greedy(tmp_path):
    (tmp_path / "greedy.py").write_text(GREEDY)
    table().to_csv("train.csv", index=False)
    yield
    sys.modules.pop("greedy", None)


def test_torch_running_out_of_memory_gives_one_message(greedy, capsys):
    assert main(["train", *CUSTOM, f"network.scratch={2**50}"]) == 2
    assert "memory" in capsys.readouterr().err.splitlines()[-1]


def test_a_sweep_goes_on_after_an_error_from_torch(greedy):
    main(["train", "-m", *CUSTOM, f"network.scratch={2**50},1", "output_dir=sweep"])
    assert list(pd.read_csv("sweep/comparison.csv").error.notna()) == [True, False]


def test_a_sweep_on_standard_input_trains_every_run_or_none(monkeypatch):
    piped = io.TextIOWrapper(io.BytesIO(table().to_csv(index=False).encode()))
    monkeypatch.setattr(sys, "stdin", piped)
    words = ["dataset.path=-", "network.hidden=[]", "seed=0,1", "output_dir=sweep"]
    main(["train", "-m", *TABLE, *words])
    assert os.path.exists("sweep/0/model.pt") == os.path.exists("sweep/1/model.pt")


def test_cfg_job_may_be_written_with_an_equals_sign(capsys):
    assert main(["train", "--cfg=job", "seed=3"]) == 0
    assert "seed: 3" in capsys.readouterr().out


# The operating system


@pytest.mark.skipif(sys.platform != "linux", reason="Control groups are Linux's.")
def test_the_memory_limit_of_a_nested_control_group_is_heeded(tmp_path, monkeypatch):
    shown = {
        "/proc/self/cgroup": "0::/slurm/job_7\n",
        "/sys/fs/cgroup/slurm/memory.max": "max\n",
        "/sys/fs/cgroup/slurm/job_7/memory.max": "1000000\n",
        "/sys/fs/cgroup/slurm/job_7/memory.current": "900000\n",
    }
    for name, text in shown.items():
        (tmp_path / name[1:]).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name[1:]).write_text(text)

    def redirected(real):
        def call(path, *rest, **options):
            ours = str(path).startswith(("/sys/fs/cgroup", "/proc/self/cgroup"))
            return real(f"{tmp_path}{path}" if ours else path, *rest, **options)

        return call

    for module, name in ((io, "open"), (builtins, "open"), (os, "stat")):
        monkeypatch.setattr(module, name, redirected(getattr(module, name)))
    model = torchem.StateSpaceModel(MLP(2, 1, 100), covariance="full")
    assert says("free|memory", lambda: model.fit(*plane(), max_iter=1, progress=False))


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems flush in other ways.")
def test_saving_flushes_the_folder_after_the_rename(monkeypatch):
    model, folders, real = linear().fit(*plane(), max_iter=1, progress=False), [], os.fsync

    def fsync(descriptor):
        folders.append(stat.S_ISDIR(os.fstat(descriptor).st_mode) and os.path.exists("model.pt"))
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    model.save("model.pt")
    assert any(folders)


# Further inputs of the same kinds


def test_several_validation_loaders_are_scored_apart():
    x, y = plane()
    rows, shifted = loader(x, y, batch_size=7), loader(x, y + 3, batch_size=11)
    found = train(linear(), rows, [rows, shifted]).callback_metrics
    gap = found["val_mse/dataloader_idx_1"] - found["val_mse/dataloader_idx_0"]
    assert gap == pytest.approx(9, rel=0.05)


def test_either_package_resumes_the_others_checkpoint():
    lightning, rows = pytest.importorskip("lightning"), loader(*plane(), batch_size=60)
    train(linear(), rows, rows, epochs=2).save_checkpoint("run.ckpt")
    used = lightning.Trainer(accelerator="cpu", max_epochs=4, **QUIET)
    used.fit(torchem.EMLoop(resumed := linear(), tol=0), rows, ckpt_path="run.ckpt")
    train(unbroken := linear(), rows)
    assert resumed.history == unbroken.history


def test_a_sweep_on_standard_input_can_be_resumed(monkeypatch):
    piped = io.TextIOWrapper(io.BytesIO(table().to_csv(index=False).encode()))
    monkeypatch.setattr(sys, "stdin", piped)
    words = ["dataset.path=-", "network.hidden=[]", "seed=0,1", "output_dir=sweep"]
    assert main(["train", "-m", *TABLE, *words]) == 0
    assert main(["train", "resume=sweep/1", "trainer.max_iter=3"]) == 0


def test_cudas_cached_memory_counts_as_free(monkeypatch):
    for name, value in {
        "mem_get_info": (5, 99),
        "memory_reserved": 30,
        "memory_allocated": 10,
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    assert free_memory(torch.device("cuda")) == 25


def test_printed_commands_are_quoted_for_windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert (
        as_command(["torchem", r"resume=C:\my runs", r"a=b\c"])
        == r'torchem "resume=C:\my runs" a=b\c'
    )
