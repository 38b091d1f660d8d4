"""A posterior precision that is block-diagonal by layer, and a Kronecker product within each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor
from torch.utils._pytree import tree_map

from torchem.numerics.devices import working_device
from torchem.numerics.gaussian import Covariance
from torchem.weights.class_moments import ClassFeatures
from torchem.weights.covariances import WeightCovariance

Matrix = Float[Tensor, "outputs inputs"]
#: A symmetric or an orthogonal matrix by its diagonal blocks, in stacks of one width, so that one
#: call serves many. A lone vector is a diagonal.
Blocks = list[Tensor]

#: A factor is cut into diagonal blocks no wider than this, which bounds the cost of a step for
#: each weight. Beyond this many blocks, as for a vocabulary, only its diagonal is kept.
WIDEST, MOST_BLOCKS = 520, 64
#: In a layer with more weights than the first, the blocks are narrower.
LARGE_LAYER, NARROWER = 100_000, 130


def gram(rows: Tensor, weights: int, is_diagonal: bool = False) -> Blocks:
    """rows' rows, or as much of it as is kept for a layer with this many weights."""
    count = -(-rows.shape[1] // (WIDEST if weights <= LARGE_LAYER else NARROWER))
    if is_diagonal or count > MOST_BLOCKS or rows.shape[1] == 1:
        return [rows.square().sum(0)]
    width, wider = divmod(rows.shape[1], count)
    shapes = [(wider, width + 1), (count - wider, width)]
    return [part.mT @ part for part in _by_block(rows, shapes[not wider :])]


def _by_block(rows: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """The columns for stacks of (blocks, width), each shaped (blocks, rows, width)."""
    parts = rows.split([blocks * width for blocks, width in shapes], 1)
    return [part.unflatten(1, shape).transpose(0, 1) for part, shape in zip(parts, shapes)]


def times(rows: Tensor, blocks: Blocks, transposed: bool = False) -> Tensor:
    """rows·U or rows·U' along the last axis, for a basis U. That of a diagonal is the identity."""
    if blocks[0].ndim == 1:
        return rows
    stacks = [stack.mT for stack in blocks] if transposed else blocks
    if stacks[0].shape[2] == rows.shape[-1]:
        return rows @ stacks[0][0]
    flat, shapes = rows.reshape(-1, rows.shape[-1]), [stack.shape[:2] for stack in stacks]
    pairs = zip(_by_block(flat, shapes), stacks, strict=True)
    parts = [(part @ stack).transpose(0, 1).flatten(1) for part, stack in pairs]
    return torch.cat(parts, 1).reshape(rows.shape)


class Factors(NamedTuple):
    """The two partial traces of a layer's Fisher information F. Sums of F add them.

    For a linear layer with inputs a, and gradients g at its outputs, they are proportional to
    Σ g g' and Σ a a'. Each has the trace of F.
    """

    G: Blocks
    A: Blocks

    @property
    def trace(self) -> Tensor:
        return _trace(self.G)

    def plus(self, other: "Factors | None", factor: float = 1.0) -> "Factors":
        """own·self + other."""
        if other is None:
            return Factors(*([factor * block for block in blocks] for blocks in self))
        pairs = (zip(*sides, strict=True) for sides in zip(self, other, strict=True))
        return Factors(
            *([torch.add(new, old, alpha=factor) for old, new in side] for side in pairs)
        )

    def with_trace(self, trace: Tensor) -> "Factors":
        scales = ((trace / _trace(blocks)).nan_to_num(0, 0, 0) for blocks in self)
        return Factors(
            *([scale * block for block in blocks] for blocks, scale in zip(self, scales))
        )


def _diagonal(stack: Tensor) -> Tensor:
    return stack if stack.ndim == 1 else stack.diagonal(dim1=1, dim2=2)


def _trace(blocks: Blocks) -> Tensor:
    return torch.stack([_diagonal(stack).sum() for stack in blocks]).sum()


class LayerPrecision(NamedTuple):
    """The data's part of a layer's precision, F ≈ G ⊗ A / tr F, in its eigenbasis."""

    #: The eigenvectors of G and of A, and their eigenvalues, of which A's sum to one.
    of_outputs: Blocks
    of_inputs: Blocks
    output_spectrum: Tensor
    input_spectrum: Tensor

    @classmethod
    def of(cls, factors: Factors) -> "LayerPrecision":
        (U, g), (V, a) = map(_diagonalised, factors)
        return cls(U, V, g, (a / a.sum()).nan_to_num(0, 0, 0))

    @property
    def spectrum(self) -> Matrix:
        return torch.outer(self.output_spectrum, self.input_spectrum)

    def scaled(self, factor: float | Tensor) -> "LayerPrecision":
        return self._replace(output_spectrum=self.output_spectrum * factor)

    def floored(self, share: float, of_inputs: bool) -> "LayerPrecision":
        """No eigenvalue of G, or with `of_inputs` of A, is below this share of their mean."""
        g, a = (one.maximum(share * one.mean()) for one in self[2:])
        return self._replace(output_spectrum=g, input_spectrum=a if of_inputs else self[3])

    def into(self, matrices: Tensor) -> Tensor:
        """U' M V."""
        return times(times(matrices.mT, self.of_outputs).mT, self.of_inputs)

    def out_of(self, matrices: Tensor) -> Tensor:
        """U M V'."""
        return times(times(matrices.mT, self.of_outputs, True).mT, self.of_inputs, True)

    def factors(self) -> Factors:
        inputs = self.input_spectrum * self.output_spectrum.sum()
        return Factors(
            _composed(self.of_outputs, self.output_spectrum), _composed(self.of_inputs, inputs)
        )

    def projected(self, other: Factors) -> Matrix:
        """The diagonal of another precision in this eigenbasis."""
        G, A = (
            blocks[0]
            if blocks[0].ndim == 1
            else torch.cat(
                [((block @ basis) * basis).sum(1).flatten() for block, basis in zip(blocks, bases)]
            )
            for blocks, bases in zip(other, (self.of_outputs, self.of_inputs))
        )
        return torch.outer(G, (A / A.sum()).nan_to_num(0, 0, 0)).clamp(min=0)


def _diagonalised(blocks: Blocks) -> tuple[Blocks, Tensor]:
    if blocks[0].ndim == 1:
        return [blocks[0][:0]], blocks[0]
    bases, spectra = [], []
    for stack in blocks:
        scales = _diagonal(stack).amax(1, keepdim=True).clamp(min=1e-30)
        # In float32, LAPACK may fail on the repeated zero eigenvalues that dead units leave.
        least = torch.finfo(stack.dtype).eps / 10
        jitter = torch.linspace(least, 2 * least, stack.shape[1], device=stack.device)
        work = (stack / scales[..., None] + jitter.diag()).to(working_device(stack.device))
        try:
            spectrum, basis = torch.linalg.eigh(work)
            if not basis.isfinite().all():
                raise torch.linalg.LinAlgError
        except torch.linalg.LinAlgError:
            spectrum, basis = torch.linalg.eigh(work.double())
        bases.append(basis.to(stack).contiguous())
        spectra.append(((spectrum.to(stack) - least).clamp(min=0) * scales).flatten())
    return bases, torch.cat(spectra)


def _composed(bases: Blocks, spectrum: Tensor) -> Blocks:
    if bases[0].ndim == 1:
        return [spectrum]
    parts = _by_block(spectrum[None], [basis.shape[:2] for basis in bases])
    return [(basis * part) @ basis.mT for basis, part in zip(bases, parts, strict=True)]


@dataclass(eq=False)
class Kronecker(WeightCovariance):
    """P = (F + λ I)⁻¹ for each layer. `values` holds the layers' prior precisions λ."""

    form = "kronecker"
    layers: list[LayerPrecision]
    #: Where each layer's weight, and its bias if it has one, begin in the vector of all weights.
    starts: list[list[int]]
    #: The mean loss that new rows are expected to have, against which `update` tests for drift.
    expected_loss: float | None = None
    #: How many rows of each class it has learned. For yes-or-no targets, shaped (outputs, 2).
    class_counts: Tensor | None = None
    #: While one of some exclusive classes has had no rows, what stands in for the others'.
    class_features: ClassFeatures | None = None
    #: The squared standardised innovations of the latest rows of `update`, which widen its gate.
    recent: Tensor | None = None

    @classmethod
    def of(cls, covariance: Covariance) -> Self:
        raise NotImplementedError("its layers come from a network")

    @property
    def effective_weights(self) -> Tensor:
        """γ = Σ s / (s + λ), for each layer."""
        pairs = zip((layer.spectrum for layer in self.layers), self.values.tolist(), strict=True)
        each = [float((spectrum / (spectrum + prior)).sum()) for spectrum, prior in pairs]
        return torch.tensor(each, dtype=torch.float64, device="cpu")

    def times(self, rows: Tensor) -> Tensor:
        return self._power_times(rows, 1.0)

    def root(self) -> Callable[[Tensor], Tensor]:
        return lambda normals: self._power_times(normals, 0.5)

    def diagonal(self) -> Tensor:
        """P_ij = Σ_kl U_ik² V_jl² / (s_kl + λ)."""
        squared = [
            one._replace(
                of_outputs=[block.square() for block in one.of_outputs],
                of_inputs=[block.square() for block in one.of_inputs],
            )
            for one in self.layers
        ]
        ones = self.layers[0].output_spectrum.new_ones(
            1, sum(one.spectrum.numel() for one in squared)
        )
        # Squared rows of an orthogonal matrix sum to one, so `into` leaves the ones as they are.
        return replace(self, layers=squared).times(ones)[0]

    def _power_times(self, rows: Tensor, power: float) -> Tensor:
        result = torch.empty_like(rows)
        for layer, prior, starts in zip(
            self.layers, self.values.tolist(), self.starts, strict=True
        ):
            m, n = (spectrum := layer.spectrum).shape
            widths = (n - 1, 1) if len(starts) > 1 else (n,)
            columns = (
                at + torch.arange(m * width, device="cpu").view(m, -1)
                for at, width in zip(starts, widths)
            )
            places = torch.cat([*columns], 1).to(rows.device)
            matrices = rows[:, places].to(spectrum)
            scaled = layer.into(matrices) / (spectrum + prior) ** power
            result[:, places] = layer.out_of(scaled).to(rows)
        return result

    def scale_(self, factor: float) -> None:
        self.values, self.layers = (
            self.values / factor,
            [one.scaled(1 / factor) for one in self.layers],
        )

    def to(self, device: torch.device) -> Self:
        """With its layers there. It follows the network, wherever the user has put that."""
        if self.layers[0].output_spectrum.device == device:
            return self
        return replace(self, layers=tree_map(lambda part: part.to(device), self.layers))

    def copy(self) -> Self:
        return replace(self)
