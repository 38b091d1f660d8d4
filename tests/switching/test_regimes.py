"""Levels, first classes, outliers, paths, and the choice of classes and order."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score

import torchem
from torchem import SwitchingAR, TorchemError, TorchemWarning


def levels(classes, noise=0.3):
    truth = np.tile(np.arange(classes), 3).repeat(20)
    return 3 * truth + np.random.default_rng(0).normal(0, noise, len(truth)), truth


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("rounded", [False, True])
def test_plain_levels_are_found(order, rounded):
    z, truth = levels(5, 0.4)
    z = z.round() if rounded else z
    found = SwitchingAR(5, order).fit(z, progress=False).segment(z)
    assert adjusted_rand_score(found, truth) > 0.93


def test_order_zero_and_its_path_equal_an_enumeration():
    M, z = np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([0.1, 0.9, 0.4, 0.7, 0.45, 1.2, -0.3, 0.7])
    values = {"d": [0, 1], "Q": 0.1, "M": M}
    model = SwitchingAR(2, 0, structure=dict.fromkeys(values, "fixed"), **values)
    model.fit(np.tile(z, 3), max_iter=1, progress=False)
    paths = np.array([*itertools.product((0, 1), repeat=len(z))])
    transition_probs = norm.pdf(z, paths, 0.1**0.5).prod(1) * M[paths[:, :-1], paths[:, 1:]].prod(1)
    transition_probs *= (2 - paths[:, 0]) / 3
    assert model.log_likelihood(z) == pytest.approx(np.log(transition_probs.sum()))
    assert model.segment(z, path=True).tolist() == paths[transition_probs.argmax()].tolist()
    assert (
        model.segment(z).tolist()
        == (transition_probs @ paths / transition_probs.sum()).round().tolist()
    )
    tracker = model.tracker()
    stepped = torch.stack([tracker.step(row).probs for row in z])
    torch.testing.assert_close(stepped, model.filter(z).probs, atol=0.01, rtol=0)
    assert float(model.sample(4000, seed=0)[0].mean()) == pytest.approx(1 / 3, abs=0.04)


@pytest.mark.parametrize("inference", ["auto", "ancestry"])
def test_order_zero_under_noise_and_gaps(inference):
    z, truth = levels(2)
    z[::7] = np.nan
    model = SwitchingAR(2, 0, noise="gaussian", inference=inference, particles=128, restarts=2)
    model.fit(z, max_iter=3, progress=False)
    assert adjusted_rand_score(model.segment(z, path=True), truth) > 0.85
    assert float(model.forecast(z, 1).mean) == pytest.approx(3, abs=0.6)


def test_the_first_class_is_learned_from_several_sequences(tmp_path):
    random = np.random.default_rng(0)
    z = [
        3.0 * (np.arange(10) > random.integers(2, 8)) + random.normal(0, 0.3, 10) for _ in range(30)
    ]
    SwitchingAR(2, 0).fit(z, progress=False).save(tmp_path)
    model = torchem.load(tmp_path)
    starts = [float(model.sample(1, seed=seed)[0]) for seed in range(40)]
    assert np.mean(np.array(starts) < 1.5) > 0.9


def test_a_segmentation_keeps_to_the_steps_that_M_allows():
    truth = np.tile(np.arange(3), 10).repeat(10)
    z, M = (
        truth + np.random.default_rng(2).normal(size=300),
        0.9 * np.eye(3) + 0.1 * np.eye(3)[[1, 2, 0]],
    )
    model = SwitchingAR(3, M=M, structure={"M": "fixed"}).fit(z, truth, progress=False)
    alone = model.smooth(z).probs.argmax(1)
    for found in (alone, model.segment(z), model.segment(z, path=True)):
        assert M[found[:-1], found[1:]].all() == (found is not alone)


def test_an_outlier_is_named_and_a_jump_is_not():
    z, truth = levels(2, 0.01)
    z[33] = 999
    with pytest.warns(TorchemWarning, match=r"One reading.* 999, at row 33"):
        model = SwitchingAR(2, 0).fit(z, progress=False)
    assert sorted(model.d[:, 0].tolist()) == pytest.approx([0, 3], abs=0.01)
    assert adjusted_rand_score(np.delete(model.segment(z), 33), np.delete(truth, 33)) == 1


def test_spikes_that_recur_are_refused_until_labels_make_them_a_class():
    z, labels = np.random.default_rng(0).normal(size=600), np.full(600, None)
    z[50::150] += 60
    with pytest.raises(TorchemError, match=r"4 isolated readings.*row 50.*give labels"):
        SwitchingAR(2, 0).fit(z, progress=False)
    labels[:40], labels[[50, 200]] = "calm", "spike"
    model = SwitchingAR(2, 0).fit(z, labels, progress=False)
    assert np.flatnonzero(model.segment(z)).tolist() == [50, 200, 350, 500]


def test_the_number_of_classes_and_the_order_are_found(tmp_path):
    z, _ = levels(3)
    SwitchingAR("auto", "auto", restarts=2).fit(z, progress=False).save(tmp_path)
    model = torchem.load(tmp_path)
    assert (model.classes, model.order, model.settings()["classes"]) == (3, 0, "auto")
    z = lfilter([1], [1, -1.2, 0.6], np.random.default_rng(0).normal(size=300))
    model.fit(z, progress=False)
    assert model.comparison.query("chosen").values[0, :2].tolist() == [1, 2] == [*model.A.shape[:2]]


def test_labels_from_the_command_line(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    z, truth = levels(3)
    names = np.array(["idle", "=run", "<b>"])[truth]
    table = pd.DataFrame({"t": range(180), "z": z, "mode": np.where(np.arange(180) % 4, "", names)})
    table[::-1].to_csv("in.csv", index=False)
    train = (
        "train model=switching dataset=table dataset.path=in.csv dataset.target=z dataset.time=t"
    )
    run(*train.split(), "model.labels=mode", "model.order=auto", "model.restarts=2", "output_dir=a")
    found = pd.read_csv(io.StringIO(run("predict", "model=a", "data=in.csv").out))
    assert found.class_label[::-1].tolist() == [name.replace("=", "'=") for name in names]
    page = (tmp_path / "a/report.html").read_text()
    assert "Order 1" in page and "&lt;b&gt;" in page


@pytest.mark.parametrize(
    ("cell", "names", "warning"),
    [
        ("?", ["idle", "running"], ""),
        ("n/a", ["idle", "running"], ""),
        (" idle ", ["idle", "running"], ""),
        ("Idle", None, "both 'Idle' and 'idle'"),
        ("runing", ["idle", "runing", "running"], "If it means 'running'"),
    ],
)
def test_a_label_column_is_read_like_any_other(run, tmp_path, monkeypatch, cell, names, warning):
    monkeypatch.chdir(tmp_path)
    z, truth = levels(2)
    mode = [cell, *np.array(["idle", "running"])[truth[1:]]]
    pd.DataFrame({"z": z, "mode": mode}).to_csv("in.csv", index=False)
    train = "train model=switching dataset=table dataset.path=in.csv dataset.target=z output_dir=a"
    said = run(*train.split(), "model.labels=mode", "model.order=0", code=0 if names else 2).err
    assert not names or torchem.load("a/model.pt").class_names == names
    assert warning in said if warning else "'mode'" not in said


@pytest.mark.parametrize("classes", [2, "auto"])
def test_labels_that_are_all_missing_give_the_unlabelled_fit(classes):
    z, truth = levels(2)
    with pytest.warns(TorchemWarning, match="No training row has a label"):
        model = SwitchingAR(classes, order=0).fit(z, [None] * len(z), progress=False)
    assert model.class_names is None
    assert adjusted_rand_score(truth, model.segment(z, path=True)) == 1


def test_one_label_serves_only_if_it_numbers_a_class():
    z, truth = levels(3)
    labels = np.where(truth == 2, 2, np.nan)
    model = SwitchingAR(3, order=0).fit(z, labels, progress=False)
    assert model.d[2].item() == pytest.approx(6, abs=0.15)
    with pytest.raises(TorchemError, match="two classes or more"):
        SwitchingAR("auto").fit(z, labels, progress=False)


def test_labels_that_do_not_match_the_classes_are_named():
    with pytest.raises(TorchemError, match="classes='auto'"):
        SwitchingAR(2).fit(np.arange(9.0), [*"abcabcabc"])
