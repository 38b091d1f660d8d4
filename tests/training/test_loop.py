import csv
import logging
import signal
import warnings

import pytest
import torch
from pytorch_lightning import Callback, LightningDataModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchem
from torchem import EMLoop, EMModel, StateSpaceModel, TorchemError, TorchemWarning
from torchem.core.format import VERSION
from torchem.networks import MLP, RBF
from torchem.training.batches import Whole
from torchem.training.fit import fit

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")

X = torch.randn(30, 2, generator=torch.Generator().manual_seed(0))
Y = X.sum(1).sin() + 0.1 * torch.randn(30, generator=torch.Generator().manual_seed(1))


class Halving(EMModel):
    """Halves its distance from the targets' mean at each iteration."""

    def __init__(self, interrupt_at=None):
        super().__init__()
        self.level, self.ends, self.interrupt_at = 10.0, 0, interrupt_at

    def begin(self, batches, device=None):
        self.y, self.device = torch.cat([batch[1] for batch in batches]), device
        self.observed_count = len(self.y)

    def e_step(self):
        if len(self.history) == self.interrupt_at:
            signal.raise_signal(signal.SIGINT)
        return float(self.y.mean())

    def m_step(self, mean):
        self.level = (self.level + mean) / 2
        return {"log_likelihood": -abs(self.level - mean)}

    def end(self):
        self.ends += 1

    def score_batch(self, batch):
        return {"mse": float((batch[1] - self.level).square().mean())}

    def state_dict(self):
        return {"level": self.level, "history": list(self.history), "converged": self.converged}

    def load_state_dict(self, state):
        vars(self).update(state)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def loader(size=8, **options):
    return DataLoader(TensorDataset(X, Y), batch_size=size, **options)


def trainer(epochs, *callbacks, **options):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(
        max_epochs=epochs, callbacks=list(callbacks), enable_checkpointing=saves, **quiet | options
    )


def real(seed=0, network=MLP, **settings):
    torch.manual_seed(seed)
    return StateSpaceModel(network(2, 1, 3), **settings)


def assert_same(one, other):
    assert one.history == other.history
    assert torch.equal(one.predict(X).mean, other.predict(X).mean)
    assert torch.equal(one.predict(X).std, other.predict(X).std)


@pytest.mark.parametrize("data", [loader(), loader(30), Whole((X, Y)), DataLoader(Stream(), 7)])
def test_an_epoch_is_one_iteration_on_all_rows(data):
    model, run = Halving(), trainer(4, accelerator="cpu")
    run.fit(EMLoop(model), data)
    assert torch.equal(model.y, Y) and model.device == torch.device("cpu")
    assert (len(model.history), run.global_step, model.ends) == (4, 4, 1)


def test_default_trainer_with_a_data_module_stops_at_convergence(tmp_path):
    class Data(LightningDataModule):
        def train_dataloader(self):
            return loader()

        def val_dataloader(self):
            return loader()

    model = Halving()
    Trainer().fit(EMLoop(model), Data())
    # The gain over the last ten iterations first drops below 30 * 1e-4 at iteration 12 + 10.
    assert model.converged and len(model.history) == 22
    assert [file.name for file in tmp_path.rglob("*.ckpt")] == ["epoch=21-step=22.ckpt"]


def test_loggers_get_training_and_validation_figures_by_iteration():
    model, loggers = Halving(), [CSVLogger("csv"), TensorBoardLogger("board")]
    trainer(3, logger=loggers).fit(EMLoop(model), loader(), loader(7))
    with open(f"{loggers[0].log_dir}/metrics.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["log_likelihood"]]
    assert [(int(row["step"]), float(row["log_likelihood"])) for row in rows] == [
        (step, record["log_likelihood"]) for step, record in enumerate(model.history, 1)
    ]
    events = EventAccumulator(loggers[1].log_dir).Reload().Scalars("val_mse")
    assert [event.step for event in events] == [1, 2, 3]
    assert events[-1].value == pytest.approx(float((Y - model.level).square().mean()))


@pytest.mark.parametrize("validation", [None, loader()])
def test_callbacks_can_monitor_the_log_likelihood(validation):
    model = Halving()
    best = ModelCheckpoint("saved", monitor="log_likelihood", mode="max")
    stop = EarlyStopping("log_likelihood", mode="max", stopping_threshold=-1)
    trainer(50, best, stop).fit(EMLoop(model), loader(), validation)
    assert len(model.history) == 4 and model.ends == 1
    assert float(best.best_model_score) == model.history[-1]["log_likelihood"]


@pytest.mark.parametrize("validation", [None, loader()])
def test_monitoring_callbacks_survive_a_resume(validation):
    def callbacks():
        watched = {"monitor": "log_likelihood", "mode": "max"}
        return ModelCheckpoint("saved", save_last=True, **watched), EarlyStopping(**watched)

    trainer(3, *callbacks()).fit(EMLoop(Halving()), loader(), validation)
    model = Halving()
    trainer(6, *callbacks()).fit(EMLoop(model), loader(), validation, ckpt_path="saved/last.ckpt")
    assert len(model.history) == 6
    assert torchem.load("saved/last.ckpt", model_class=Halving).level == model.level


def test_own_trainer_equals_fit_and_can_test():
    model, run = real(), trainer(4)
    run.fit(EMLoop(model), loader(), loader())
    assert_same(model, real().fit(X, Y, max_iter=4, progress=False))
    error = float((model.predict(X).mean - Y).square().mean())
    scores = run.test(EMLoop(model), loader(), verbose=False)
    assert scores == [{"test_mse": pytest.approx(error, rel=1e-4)}]


def test_shuffling_is_refused_only_if_order_matters():
    with pytest.raises(TorchemError, match=r"shuffle=False.*drift=False"):
        trainer(1).fit(EMLoop(real(drift=True)), loader(shuffle=True))
    with warnings.catch_warnings():
        warnings.simplefilter("error", TorchemWarning)
        trainer(1).fit(EMLoop(real(drift=False)), loader(shuffle=True))


@pytest.mark.parametrize("validation", [None, loader()])
@pytest.mark.parametrize("size", [8, 30])
@pytest.mark.parametrize("settings", [{"network": RBF}, {"method": "classic"}])
def test_three_and_three_equal_six(settings, size, validation):
    first = trainer(3, ModelCheckpoint("saved", save_last=True))
    first.fit(EMLoop(real(**settings), tol=0), loader(size), validation)
    first.save_checkpoint("after_the_end.ckpt")
    six = real(**settings).fit(X, Y, max_iter=6, tol=0, progress=False)
    for path in "saved/last.ckpt", "after_the_end.ckpt":
        assert torch.load(path, weights_only=True)["torchem"]["version"] == VERSION
        resumed = real(seed=1, **settings)
        loop = EMLoop(resumed, tol=0)
        trainer(6).fit(loop, loader(size), validation, ckpt_path=path, weights_only=True)
        assert_same(resumed, six)


@pytest.mark.parametrize("validation", [None, loader()])
@pytest.mark.parametrize(("epochs", "tol"), [(3, 0), (80, 10)])
def test_resuming_a_finished_run_changes_nothing(epochs, tol, validation):
    model, resumed = real(), real(seed=1)
    saver = ModelCheckpoint("saved", save_last=True)
    trainer(epochs, saver).fit(EMLoop(model, tol), loader(), validation)
    assert model.converged == (tol > 0)
    trainer(epochs).fit(EMLoop(resumed, tol), loader(), validation, ckpt_path="saved/last.ckpt")
    assert_same(resumed, model)
    assert torchem.load("saved/last.ckpt").history == model.history


def test_a_run_that_failed_in_mid_epoch_resumes_on_all_rows():
    class Fail(Callback):
        def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
            if (trainer.current_epoch, batch_idx) == (2, 2):
                raise RuntimeError("power cut")

    saver = ModelCheckpoint("saved", save_last=True, save_on_exception=True)
    with pytest.raises(RuntimeError, match="power cut"):
        trainer(9, Fail(), saver).fit(EMLoop(real(), 0), loader())
    resumed = real(seed=1)
    trainer(-1, max_steps=5).fit(EMLoop(resumed, 0), loader(), ckpt_path="saved/last.ckpt")
    assert_same(resumed, real().fit(X, Y, max_iter=5, tol=0, progress=False))


def test_resuming_with_other_settings_is_refused():
    trainer(1, ModelCheckpoint("saved", save_last=True)).fit(EMLoop(real()), loader())
    with pytest.raises(TorchemError, match="method='calibrated'"):
        trainer(2).fit(EMLoop(real(method="classic")), loader(), ckpt_path="saved/last.ckpt")


def global_state():
    return (
        torch.get_rng_state().tolist(),
        torch.is_grad_enabled(),
        list(warnings.filters),
        [logging.getLogger(name).level for name in ("pytorch_lightning", "lightning_fabric")],
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
    )


def test_fit_leaves_no_trace(tmp_path, capfd, caplog):
    with torch.no_grad(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = global_state()
        fit(Halving(), (X, Y), 5, 0, progress=False)
        assert global_state() == before
    assert capfd.readouterr() == ("", "")
    assert not caught and not caplog.records and not list(tmp_path.iterdir())


def test_fit_shows_one_bar(capfd):
    fit(Halving(), (X, Y), 200, 1e-4, progress=True)
    out, err = capfd.readouterr()
    assert out == "" and err.count("\n") == 1 and "converged" in err and "22/22" in err


def test_ctrl_c_ends_the_model_and_reaches_the_caller():
    # A shell starts background jobs with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        model, before = Halving(interrupt_at=2), global_state()
        with pytest.raises(KeyboardInterrupt):
            fit(model, (X, Y), 9, 0, progress=False)
        assert (len(model.history), model.ends) == (2, 1) and global_state() == before
    finally:
        signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize(
    "bad", [{"max_iter": 0}, {"max_iter": 2.5}, {"tol": -1}, {"tol": float("nan")}, {"tol": None}]
)
def test_bad_limits_are_named(bad):
    with pytest.raises(TorchemError, match=next(iter(bad))):
        fit(Halving(), (X, Y), **bad)
