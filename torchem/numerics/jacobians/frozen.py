"""Splitting a module into a frozen front, which is run once for each row, and a trainable tail."""

import torch
from torch import Tensor, nn

from torchem.errors import TorchemError
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.replay import NoSplit, Tail, record
from torchem.numerics.jacobians.tracing import agree, probe_like

# A front's intermediate results can be far larger than its inputs.
_CHUNK_ROWS, _CHUNK_INPUTS = 256, 2**20


class Split:
    def __init__(self, module: nn.Module, example: Tensor) -> None:
        self._module = private_copy(module, share_frozen=True).to(example.device)
        frozen_first = sorted(module.parameters(), key=lambda weight: weight.requires_grad)
        self._dtype = next(weight.dtype for weight in frozen_first if weight.is_floating_point())
        rows = example[torch.arange(3, device=example.device) % len(example)]
        several = record(self._module, self._given(rows))
        self.tail = Tail(record(self._module, self._given(rows[:1])), several)
        held = set(map(id, several.held))
        if all(id(weight) in held for weight in self._module.parameters()):
            raise NoSplit
        self._verify(rows, several.features)
        self._empty = _widened(several.features[:0])
        self.example = _widened(several.features[: len(example)])
        if len(example) > len(rows):
            self.example = self.encode(example)

    @classmethod
    def of(cls, module: nn.Module, example: Tensor) -> "Split | None":
        if all(weight.requires_grad for weight in module.parameters()):
            return None
        try:
            return cls(module, example)
        except (NoSplit, RuntimeError, TypeError, ValueError, IndexError):
            # If the module itself is at fault, it fails again when it is run whole.
            return None

    def encode(self, x: Tensor) -> Tensor:
        features = self._empty.new_empty(len(x), *self._empty.shape[1:])
        size = max(1, min(_CHUNK_ROWS, _CHUNK_INPUTS // max(1, x.shape[1:].numel())))
        for start in range(0, len(x), size):
            features[start : start + size] = self._features(x[start : start + size])
        return features

    def _features(self, x: Tensor) -> Tensor:
        try:
            recording = record(self._module, self._given(x))
            if (
                self.tail.repeats(recording)
                and recording.features.shape[1:] == self._empty.shape[1:]
            ):
                return recording.features
        except NoSplit:
            pass
        raise TorchemError(
            "The network's trainable layers take different steps for different inputs, so its "
            "frozen layers cannot be run ahead of them. In forward(), choose between the steps "
            "with torch.where instead of an if."
        )

    def _given(self, x: Tensor) -> Tensor:
        return x.to(self._dtype if x.is_floating_point() else x.dtype, copy=True)

    def _verify(self, rows: Tensor, features: Tensor) -> None:
        """Compare the tail with the whole module, at other weights and with the rows apart."""
        trained = [weight for weight in self.tail.parameters() if weight.requires_grad]
        with torch.no_grad():
            for weight in trained:
                weight.add_(0.1 * probe_like(weight))

        def with_gradient(outputs: list[Tensor]) -> tuple[Tensor, Tensor]:
            output = torch.cat([part.flatten() for part in outputs])
            mix = probe_like(output)
            slopes = torch.autograd.grad(output, trained, mix, materialize_grads=True)
            return output.detach(), torch.cat([slope.flatten() for slope in slopes])

        with torch.enable_grad():
            wanted = with_gradient([self._module(self._given(row)) for row in rows.split(1)])
            found = with_gradient([self.tail(features)])
        if not all(map(agree, found, wanted)):
            raise NoSplit


def _widened(features: Tensor) -> Tensor:
    return features.double() if features.is_floating_point() else features
