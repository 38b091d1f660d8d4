"""An update is all or nothing, other threads see whole states, and damaged ones are refused."""

import copy
import runpy
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

import torchem
from torchem.core.atomic import Snapshot
from torchem.networks import MLP
from torchem.numerics.jacobians.tracing import Evaluating

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "interruptions.py"))
MODELS, contents = BENCHMARK["MODELS"], BENCHMARK["contents"]
pytestmark = pytest.mark.filterwarnings("ignore::torchem.TorchemWarning")


@pytest.mark.parametrize("name", MODELS)
def test_ctrl_c_and_a_save_from_another_thread_leave_whole_models(name, tmp_path):
    """Each equals, bit for bit, a model that took a whole number of the calls undisturbed."""
    case = MODELS[name]()
    stopped = BENCHMARK["interrupted"](*case, 8)
    assert stopped["as before"] and not stopped["broken"]
    assert BENCHMARK["saved_meanwhile"](*case, 2, tmp_path) == {"whole": 2}


def test_an_error_in_a_later_batch_takes_back_the_earlier_ones_and_keeps_the_users_weights():
    model, calls = MODELS["network"]()
    torch.nn.init.ones_(next(model.network.parameters()))
    before, (x, y) = contents(model), calls[1]
    with pytest.raises(torchem.TorchemError, match="finite"):
        model.update(torch.utils.data.DataLoader([calls[0], (x / 0, y)], batch_size=None))
    assert contents(model) == before


def test_a_second_ctrl_c_only_delays_the_undoing(monkeypatch):
    model, calls = MODELS["network"]()
    before = contents(model)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(type(model), "_named", interrupt)
        patch.setattr(Snapshot, "restore", interrupt)
        model.update(*calls[0])
    model.predict(calls[0][0])
    assert contents(model) == before


@pytest.mark.parametrize("is_cold", [False, True])
@pytest.mark.parametrize("is_twice", [False, True])
def test_ctrl_c_takes_back_one_plain_row_and_keeps_the_users_weights(
    is_cold, is_twice, monkeypatch
):
    """In the cold model an input begins to move, so that its second filter starts anew."""
    x, y = torch.randn(600, 2) * torch.tensor([1, 1 - is_cold]), torch.randn(600)
    model = torchem.StateSpaceModel(MLP(2, 1, 2))
    if not is_cold:
        model.fit(x[:50], y[:50], max_iter=2, progress=False)
    model.update(x[50:], y[50:])
    torch.nn.init.constant_(next(model.network.parameters()), 1 / 3)
    before, row = contents(model), (torch.full((1, 2), 0.1), torch.zeros(1))

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(type(model), "_named", interrupt)
        patch.setattr(type(model), "_update_given", None)  # It must take the short way.
        if is_twice:
            patch.setattr(Snapshot, "restore", interrupt)
        model.update(*row)
    assert contents(model) == before


def test_a_save_inside_an_update_is_refused(tmp_path):
    """As from a signal's handler, which runs in the thread that has the turn."""

    class Saving(torchem.StateSpaceModel):
        def _named(self, found):
            self.save(tmp_path)

    with pytest.raises(torchem.TorchemError, match="inside update"):
        Saving(MLP(1, 1, 2)).update(torch.ones(1, 1), torch.ones(1))


@pytest.mark.parametrize("name", ["network", "single rows", "forecaster"])
def test_no_damaged_array_is_read_out_of_bounds(name):
    """Without the checks this corrupts the heap. NUMBA_BOUNDSCHECK=1 shows every such read."""
    model, calls = MODELS[name]()
    model.update(*calls[0])
    (leaves, tree), refusals = tree_flatten(model.state_dict()), 0
    for at, leaf in enumerate(leaves):
        if not (type(leaf) is int or (torch.is_tensor(leaf) and leaf.ndim)):
            continue
        damaged, own = leaf + 24 if type(leaf) is int else leaf[..., :-1], copy.deepcopy(model)
        try:
            own.load_state_dict(tree_unflatten([*leaves[:at], damaged, *leaves[at + 1 :]], tree))
            own.update(*calls[1])
        except (ValueError, RuntimeError, IndexError) as error:
            assert str(error) != "index is out of bounds"  # numba's own words.
            refusals += "do not fit together" in str(error)
    assert refusals >= 5


def test_a_mode_that_ctrl_c_takes_off_the_stack_or_puts_back_does_no_harm():
    one = torch.ones(1)
    with Evaluating({id(one): 2 * one}) as mode:
        assert one.sum() == 2
        torch.overrides._pop_mode()
    torch.overrides._push_mode(mode)
    total = one.sum()
    torch.overrides._pop_mode()
    assert total == 1
