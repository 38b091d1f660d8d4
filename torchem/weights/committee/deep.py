"""A member for a table too large for exact ones: a deeper network, under the Kronecker form.

Each number enters as itself and as ramps between its quantiles (Gorishniy et al. 2022). The words
of all categories share one embedding. Both also reach the outputs along a linear path. A number is
first multiplied by a gate: Gaussian priors on both factors of a product switch useless inputs off,
as a group lasso would (Hoff 2017).
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchem.core.distributions import Predictive
from torchem.core.prediction import OnlineFit
from torchem.data.batches import Data
from torchem.data.rows import Rows
from torchem.numerics.jacobians.copying import redrawn
from torchem.weights.committee.design import Design
from torchem.weights.committee.features import Matrix, Shared
from torchem.weights.committee.member import Member
from torchem.weights.filters import Filters
from torchem.weights.kronecker.batches import seeded
from torchem.weights.kronecker.method import KroneckerMethod
from torchem.weights.method import Method
from torchem.weights.model import StateSpaceModel

#: The embedding's most dimensions.
EMBEDDING = 32
#: A number is held to this many standard deviations.
FARTHEST = 6.0


class DeepNetwork(nn.Module):
    """Takes the inputs in the user's units, with NaN for a gap."""

    takes_gaps = True

    def __init__(self, design: Design) -> None:
        super().__init__()
        assert design.ramps is not None
        self.design, inputs, units = design, design.inputs, design.hidden
        is_number = torch.zeros_like(inputs.is_flag).index_fill(0, design.common, True)
        self.register_buffer("words", (~is_number).nonzero()[:, 0], False)
        # Scaled to their spread, rare words would be huge.
        steps = inputs.scaling.scale / inputs.bounds.diff(dim=0)[0]
        self.register_buffer("word_scales", steps[~is_number], False)
        words = int((~is_number).sum())
        size = min(EMBEDDING, words)
        with torch.random.fork_rng(devices=[]):
            self.embedding = nn.Linear(words, size, bias=False) if words else nn.Identity()
            width, ramps = len(design.common) + size, len(design.ramps.columns)
            self.gates = nn.Linear(1, len(design.common), bias=False)
            self.first, self.of_ramps = nn.Linear(width, units), nn.Linear(ramps, units, False)
            self.hidden = nn.Sequential(nn.ReLU(), nn.Linear(units, units), nn.ReLU())
            self.head = nn.Linear(units + width, design.outputs)
        self.to(inputs.fills.device)

    def forward(self, x: Tensor) -> Tensor:
        return self.of_shared(self.design.inputs.shared(x))

    def of_shared(self, shared: Shared) -> Tensor:
        assert self.design.ramps is not None
        like, numbers = self.head.weight, shared.even.index_select(1, self.design.common)
        words = shared.standard.index_select(1, self.words) * self.word_scales  # type: ignore[arg-type, operator]
        gates = self.gates.weight[:, 0]
        held, ramps = numbers.clamp(-FARTHEST, FARTHEST).to(like), self.design.ramps
        direct = torch.cat([held * gates, self.embedding(words.to(like))], 1)
        drive = self.first(direct) + self.of_ramps(ramps(numbers).to(like) * gates[ramps.columns])
        return self.head(torch.cat([self.hidden(drive), direct], 1))


class DeepMember(Member):
    network: DeepNetwork  # type: ignore[assignment]
    _rows: Rows | None = None

    def __init__(self, design: Design, **settings: Any) -> None:
        settings |= {"covariance": "kronecker"}
        StateSpaceModel.__init__(self, DeepNetwork(design), **settings)
        self.flexibility = 0.0

    def __repr__(self) -> str:
        return f"Member(two layers of {self.design.hidden} units on ramps and an embedding)"

    def draw_weights(self, x: Matrix, y: Matrix, generator: torch.Generator) -> None:
        seed = int(torch.randint(2**31, (), generator=generator, device="cpu"))
        with seeded(seed, x.device):
            self.network.load_state_dict(redrawn(self.network).state_dict())
        nn.init.ones_(self.network.gates.weight)

    def _method_for(self, data: Data) -> type[Method[Any]]:
        return StateSpaceModel._method_for(self, data)

    def begin(self, batches: Any, device: torch.device | None = None) -> None:
        # The weights have come from the committee's seed, and so do the batches.
        seed = int(self.network.head.weight.detach().cpu().view(torch.int32).sum()) % 2**31
        with seeded(seed, self.network.head.weight.device):
            super().begin(batches, device)
        units = self._running.state.units
        rows = batches[0].whole.checked(units.layout.labels, gaps=True).to(units.device)
        self._rows = (
            rows if rows.weights is None else rows._replace(weights=rows.weights / units.weight)
        )

    @property
    def training_rows(self) -> Rows | None:
        return self._rows

    def end(self) -> None:
        """The form's leave-one-out errors are rough, so they are scaled up to held-out ones."""
        method, rows, self._rows = self._method, self._rows, None
        super().end()
        if not (isinstance(method, KroneckerMethod) and rows and self.observations.is_additive):
            return
        state, held_out = method.state, method.em.memory.held_out
        if state.left_out is not None and held_out is not None:
            f, y = state.left_out.f, state.units.y(rows.y)
            ratio = (held_out.y - held_out.f).abs().nanmean(0) / (y - f).abs().nanmean(0)
            f += (f - y).nan_to_num() * (ratio.nan_to_num(1, 1).clamp(min=1) - 1)

    def predictive(self, x: Tensor, shared: Shared, ahead: Tensor) -> Predictive:
        filters = Filters(self._spec, self.learned)
        return filters.predictive(filters.outputs(x, None))

    @torch.no_grad()
    def noise_alone(self, shared: Shared) -> Predictive:
        state = self.learned
        assert state.units.coordinates is not None
        f = state.units.coordinates.linked(self.network.of_shared(shared).double())
        return self._spec.predictive(state, f, 0 * f[:, :1], state.fitted.parameters.noise_at(f))

    def learn(self, rows: Rows, extra: Tensor | None, follows: bool) -> OnlineFit:
        return self._update(rows)
