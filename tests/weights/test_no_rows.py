"""No file or export of a committee or a surrogate holds a training row, under any rescaling."""

import io
import pickle

import numpy as np
import pytest
import torch
from scipy.stats import rankdata

import torchem
from torchem.botorch import EMSurrogate


def tensors_in(value):
    """Every tensor that pickling it would write."""
    found = []

    class Collector(pickle.Pickler):
        def persistent_id(self, part):
            if isinstance(part, torch.Tensor | np.ndarray):
                found.append(torch.as_tensor(part).detach().double().numpy())
                return len(found)
            return None

    Collector(io.BytesIO()).dump(value)
    return found


def lines_of(tensor):
    """Its rows and its columns."""
    table = np.atleast_2d(tensor).reshape(-1, max(1, np.atleast_1d(tensor).shape[-1]))
    return [*table, *table.T] if tensor.size else []


def check(tensors, x):
    standard = (x - x.mean(0)) / x.std(0)
    held = np.concatenate([one.ravel() for one in tensors]).clip(-1e30, 1e30)
    for values in (x, standard):
        is_held = np.isin(values.round(11), held.round(11))
        # The ends of a range and a median may stay.
        assert not is_held.all(1).any() and is_held.sum(0).max() <= 4
    for table in (one for one in tensors if one.ndim == 2 and len(one) >= len(x) // 2):
        lines = [line for line in lines_of(table) if len(line) == len(x) and line.std() > 0]
        # In the rows' own order, a rising function of a column has its ranks.
        assert not any((rankdata(one) == rankdata(own)).all() for one in lines for own in x.T)
        if len(table) == len(x) and table.shape[1] >= 2:
            # In any order, two columns keep their ranks beside one another.
            pairs = [rankdata(one[:, 1])[one[:, 0].argsort()] for one in (table, x)]
            assert (pairs[0] != pairs[1]).any()


@pytest.mark.parametrize(("rows", "settings"), [(25, {"covariance": "lowrank"}), (120, {})])
def test_a_committee_holds_no_rows(rows, settings, tmp_path):
    random = np.random.default_rng(0)
    x = np.c_[random.normal(50, 10, rows), random.lognormal(10, 0.5, rows), random.random(rows)]
    y = 5 * np.sin(x[:, 0] / 5) + 4 * np.log(x[:, 1]) + random.normal(0, 0.3, rows)
    model = torchem.Committee(members=3, **settings).fit(x, y, progress=False)
    model.save(tmp_path / "model.pt")
    module = model.export()
    check(tensors_in(torch.load(tmp_path / "model.pt", weights_only=True)), np.c_[x, y])
    check(tensors_in([*module.parameters(), *module.buffers()]), np.c_[x, y])
    check(tensors_in(model), np.c_[x, y])
    for member in model.members:
        design, covariance = member.network.design, member.state.fitted.covariance
        features = design.features(design.inputs.shared(torch.tensor(x)))
        if kernel := design.kernel:
            assert torch.cdist(features * kernel.rates, kernel.centres).min() > 1e-4
        if covariance.rank:
            # Such a factor is the same for any order of the rows, and so has none for one row.
            gram = (relative := covariance.W * covariance.values.rsqrt()) @ relative.T
            torch.testing.assert_close(gram, gram.diagonal().diag())


def test_a_pickled_surrogate_holds_no_points():
    x = torch.rand(20, 3, dtype=torch.float64)
    y = x.square().sum(1, keepdim=True)
    check(tensors_in(EMSurrogate(x, y)), torch.cat([x, y], 1).numpy())
