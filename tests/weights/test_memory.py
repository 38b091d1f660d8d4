"""What cannot fit in memory is refused before any work."""

import psutil
import pytest
import torch
from torch import nn

from torchem import Committee, StateSpaceModel, TorchemError
from torchem.networks import MLP

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="Needs Linux's limits.")

TOO_LARGE = {
    "weights": lambda: StateSpaceModel(MLP(8, 1, 1000), covariance="full"),
    "classes": lambda: StateSpaceModel(
        nn.Linear(8, 500), likelihood="categorical", covariance="full"
    ),
    "members": lambda: Committee(MLP(8, 1, 250), members=20, covariance="full"),
}


@pytest.fixture
def a_gigabyte():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_a_limit_on_the_address_space_is_heeded(kind, a_gigabyte):
    with pytest.raises(TorchemError, match="GB is free"):
        TOO_LARGE[kind]().fit(torch.randn(2000, 8), torch.arange(2000) % 500, progress=False)
