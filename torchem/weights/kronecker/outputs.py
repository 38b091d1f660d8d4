"""The posterior of the network's outputs under a Kronecker covariance."""

import threading
from collections.abc import Callable
from functools import cache

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.data import Inputs
from torchem.weights.kronecker.batches import seeded
from torchem.weights.kronecker.covariance import Kronecker
from torchem.weights.kronecker.network import LayeredNetwork

#: Each backward pass gives one variance. More outputs than this share them.
MOST_PASSES = 4
#: The layers that give `predict`'s variances, from the last one back, hold this many weights.
CHEAP_WEIGHTS = 20_000
#: For a network without a linear or convolutional layer, the draws that stand in for them.
DRAWS = 16
_WATCHING = threading.RLock()


def rows_at_once(x: Inputs) -> int:
    """Images and sequences have far larger activations than a table's rows."""
    return 512 if isinstance(x, Tensor) and x.ndim <= 2 and x.is_floating_point() else 64


def last_layers(network: LayeredNetwork) -> list[int]:
    """The layers that give the variances.

    They carry what matters most, how far x lies from the training rows' features (Kristiadi et al.
    2020), and cost little.
    """
    found: list[int] = []
    weights = 0
    for at, layer in reversed([*enumerate(network.layers)]):
        if layer.is_linear or layer.is_convolution:
            weights += layer.weight.numel()
            if not found or weights <= CHEAP_WEIGHTS:
                found.append(at)
    return found


def output_moments(
    network: LayeredNetwork,
    P: Kronecker,
    x: Inputs,
    direction: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """f(x, θ), and the diagonal of G P G'. With a `direction` d, the one column d'G P G'd."""
    watched = last_layers(network)
    # Hooks on a module would also see another thread's call.
    with (
        _WATCHING,
        torch.enable_grad(),
        network.mode(),
        network.watching(watched.__contains__) as calls,
    ):
        outputs = network(x)
    f = outputs.detach()
    if not any(calls):
        return f, _drawn_variances(network, P, x, f, direction)
    if direction is not None:
        return f, network.variances(outputs, direction(f), calls, P)[:, None]
    directions = grouped(f.shape[1]).to(f)
    each = [network.variances(outputs, one.expand_as(f), calls, P) for one in directions]
    return f, torch.stack(each, 1) @ directions.sign().abs().to(each[0])


@cache
@torch.inference_mode(False)
def grouped(outputs: int) -> Float[Tensor, "groups outputs"]:
    """A unit vector d for each group of outputs, whose members all get the variance d'G P G'd."""
    places, groups = torch.arange(outputs, device="cpu"), min(outputs, MOST_PASSES)
    members = (places % groups == places[:groups, None]).double()
    # Random signs cancel the covariances within a group.
    signs = torch.randint(2, (outputs,), generator=torch.Generator().manual_seed(0), device="cpu")
    return (2 * signs - 1) * members / members.sum(1, keepdim=True).sqrt()


@torch.no_grad()
def _drawn_variances(
    network: LayeredNetwork,
    P: Kronecker,
    x: Inputs,
    f: Tensor,
    direction: Callable[[Tensor], Tensor] | None,
) -> Tensor:
    """By finite differences along draws from the posterior."""
    mean, put_back, changes, size = network.read(), network.saved(), [], 1e-2
    try:
        with seeded(0, f.device), network.mode():
            for _ in range(DRAWS):
                layers = zip(mean, P.layers, P.values.tolist(), strict=True)
                network.write(
                    [
                        own
                        + size
                        * layer.out_of(torch.randn_like(own) * (layer.spectrum + prior).rsqrt())
                        for own, layer, prior in layers
                    ]
                )
                change = (network(x) - f) / size
                changes.append(
                    change if direction is None else (change * direction(f)).sum(1, keepdim=True)
                )
    finally:
        put_back()
    return torch.stack(changes).square().mean(0)
