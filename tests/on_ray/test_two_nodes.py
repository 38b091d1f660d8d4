"""A long fit on two nodes of this machine. The file's name puts it after the local Ray's tests."""

import ray
import torch
from ray.cluster_utils import Cluster

import torchem
from torchem.networks import MLP
from torchem.weights.em.problem import Problem
from torchem.weights.smoothers import stretches


def test_a_long_fit_equals_the_serial_one_and_survives_the_loss_of_a_node(monkeypatch, tmp_path):
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setattr(stretches, "LONG_ROWS", 3000)
    torch.manual_seed(0)
    x = torch.randn(4000, 2)
    y = x[:, 0].sin() + torch.linspace(0, 1, 4000) + 0.2 * torch.randn(4000)
    own_grams, subset, cut = Problem._own_grams, Problem.subset, []

    def noting(problem, job):
        if ray.is_initialized():
            (tmp_path / ray.get_runtime_context().get_node_id()).touch()
        return own_grams(problem, job)

    def fit(after_two=lambda: None):
        class Interrupted(torchem.StateSpaceModel):
            def e_step(self):
                if len(self.history) == 2:
                    after_two()
                return super().e_step()

        torch.manual_seed(0)
        return Interrupted(MLP(2, 1, 3), drift=True).fit(x, y, max_iter=5, progress=False)

    serial = fit()
    monkeypatch.setattr(Problem, "_own_grams", noting)
    monkeypatch.setattr(Problem, "subset", lambda *given: cut.append(1) or subset(*given))
    cluster = Cluster(True, head_node_args={"num_cpus": 1, "include_dashboard": False})
    try:
        other = cluster.add_node(num_cpus=1)
        with torchem.on_ray(cluster.address):
            spread = fit(lambda: cluster.remove_node(other, allow_graceful=False))
    finally:
        cluster.shutdown()
    assert len([*tmp_path.iterdir()]) == 2 and len(cut) == stretches.FEWEST
    assert spread.trace_Q > 0 and spread.history == serial.history
    assert torch.equal(spread.predict(x).std, serial.predict(x).std)
