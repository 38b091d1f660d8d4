"""Which members a table gets, and how large each is."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.numerics.jacobians.closed_form import SHARPNESS
from torchem.weights.committee.edges import Edges, Trend
from torchem.weights.committee.features import (
    Inputs,
    Matrix,
    Ramps,
    Shared,
    between_quantiles,
    is_constant,
    is_two_valued,
)
from torchem.weights.committee.nystrom import Kernel
from torchem.weights.committee.trees import at_cuts
from torchem.weights.forms import Size
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.likelihoods.heteroscedastic import MOST_INPUTS
from torchem.weights.likelihoods.tweedie import POWER, Tweedie


class Kind(NamedTuple):
    #: "plain", "unskewed" (by a power transform), "ramps" (in their place) or "cuts" (beside them).
    features: str
    #: At most. The inputs also reach the output along a linear path.
    hidden: int
    activation: str = "softplus"
    #: How strongly each input's prior variance is shrunk to the pooled one.
    pseudo_counts: float = 0.3
    varying_noise: bool = True
    heavy_tails: bool = False
    #: Whether it predicts the log, where every target is positive.
    log: bool = False
    #: Whether a `Kernel` on the features stands beside the linear path.
    kernel: bool = False
    #: Whether it predicts the log of the mean, where no target is negative.
    log_link: bool = False
    #: Whether it has two hidden layers, under the Kronecker form: see `deep.py`.
    is_deep: bool = False

    @property
    def in_logs(self) -> bool:
        return self.log or self.log_link


# A large table gets only the first few.
FOR_NUMBERS = (
    Kind("cuts", 0, kernel=True, pseudo_counts=1),
    Kind("unskewed", 12),
    Kind("ramps", 0),
    Kind("unskewed", 0, kernel=True, pseudo_counts=1, log=True),
    Kind("unskewed", 0, kernel=True, pseudo_counts=1, log_link=True),
    Kind("unskewed", 0, kernel=True, pseudo_counts=1),
    Kind("unskewed", 8, "tanh", heavy_tails=True),
    Kind("unskewed", 0, pseudo_counts=1, log_link=True),
    Kind("ramps", 0, kernel=True, pseudo_counts=1),
    Kind("plain", 0, pseudo_counts=5),
)
FOR_LABELS_AND_COUNTS = (
    Kind("plain", 0, pseudo_counts=5),
    Kind("unskewed", 0, kernel=True, pseudo_counts=1),
    Kind("cuts", 0, kernel=True, pseudo_counts=1),
    Kind("unskewed", 8, pseudo_counts=2),
    Kind("ramps", 0, pseudo_counts=2),
)
#: A target that never moved says nothing of what will suit it once it does.
FOR_A_CONSTANT = (
    Kind("plain", 0, varying_noise=False),
    Kind("unskewed", 0, kernel=True, varying_noise=False),
)
#: A large table gets this many of one kind instead, with this many ramps for each number.
DEEP, DEEP_MEMBERS, DEEP_RAMPS = Kind("ramps", 96, "relu", is_deep=True), 3, 12
#: It is large from this many rows, and from fewer with more outputs than the second number.
LARGE, FEW_OUTPUTS = 6000, 4
#: A kernel's most components for one output, and for all together, and its most features.
COMPONENTS, KERNEL_WEIGHTS, KERNEL_FEATURES = 256, 480, 1000
#: Heavy tails would settle on a value that this share of the targets have in common.
TIED = 0.2
#: A log link needs this many targets above zero for each input. With fewer it can separate them
#: from the zeros, and its mean then explodes on new rows.
EVENTS = 10
#: The weights that a member aims at, and the fewest hidden units that are worth having.
WEIGHTS, FEWEST_UNITS = 300, 3
#: The most ramps along one input: for an additive member for numbers, and for any other.
MANY_RAMPS, FEW_RAMPS = 32, 6
#: The operations of one iteration of all members together: about four seconds on a laptop.
BUDGET = 1.5e11
#: The features are placed on at most this many rows.
SAMPLE = 20_000
#: Among many features, a two-valued one that is this rare takes only the linear path.
MANY_FEATURES, RARE = 64, 0.02


class Design(NamedTuple):
    """All that it takes to build a member's network again."""

    kind: Kind
    inputs: Inputs
    ramps: Ramps | None
    #: The features that the hidden units see.
    common: Tensor
    hidden: int
    outputs: int
    #: Whether heteroscedastic noise may depend on the inputs.
    noise_sees_inputs: bool
    #: How many times sharper the softplus is than the usual one.
    sharpness: float
    kernel: Kernel | None = None
    #: How it goes on beyond the training range. It is measured at the end of a fit.
    trend: Trend | None = None
    #: Under a log link, the targets' means and the power of the mean that their variance follows.
    means: Tensor | None = None
    power: float = 0.0
    #: In logs, what turns the noise's standard deviation into the targets' units.
    typical: Tensor | None = None

    def features(self, shared: Shared) -> Matrix:
        """Those that follow one input each."""
        if self.ramps is None:
            return shared.standard if self.kind.features == "plain" else shared.even
        ramps = self.ramps(shared.even)
        return ramps if self.kind.features == "ramps" else torch.cat([shared.even, ramps], 1)

    @property
    def kernel_size(self) -> int:
        return self.kernel.size if self.kernel else 0

    @property
    def edge_count(self) -> int:
        return 2 * len(self.inputs.edges.columns)

    @property
    def columns(self) -> Tensor:
        """For each feature, the column of `inputs` that it follows."""
        plain = torch.arange(len(self.inputs.sources), device=self.common.device)
        if self.ramps is None:
            return plain
        return torch.cat(
            [plain[:0] if self.kind.features == "ramps" else plain, self.ramps.columns]
        )

    @property
    def groups(self) -> Tensor:
        """For each feature, the prior variance that it shares. A cut has one of its own."""
        columns = self.columns
        return torch.arange(len(columns)).to(columns) if self.kind.features == "cuts" else columns

    @property
    def size(self) -> int:
        units = self.hidden * (len(self.common) + 1 + self.outputs)
        direct = len(self.columns) + self.kernel_size + self.edge_count + 1
        return units + self.outputs * direct


def designs(
    x: Matrix,
    y: Matrix,
    likelihood: ObservationModel,
    kinds: Iterable[Kind] = (),
    may_be_deep: bool = False,
    drifts: bool = False,
    dates: Sequence[int] = (),
) -> Iterator[Design]:
    """For rows with the targets' columns as the network gives them.

    Only exact members learn a drift in the fit, so those rows keep them while all columns fit.
    """
    rows, outputs = y.shape
    # Two ramps a column must leave the first member within a quarter of the budget.
    most = max((BUDGET / 5 / rows / outputs**3) ** 0.5, BUDGET / 20 / rows**2 / outputs**3) / 2
    sample = torch.randperm(rows, generator=torch.Generator().manual_seed(0), device="cpu")[:SAMPLE]
    sample = sample.sort().values
    most = max(8, int(min(most, 20_000)))
    is_large = x.shape[1] > most or (
        rows * max(1, outputs / FEW_OUTPUTS) ** 2 > LARGE and not drifts
    )
    if may_be_deep and is_large and not is_constant(y) and not is_constant(x[sample]):
        yield from [_deep(x, sample, outputs, dates)] * DEEP_MEMBERS
        return
    inputs, spent = Inputs.of(x, sample, most, outputs, dates), 0.0
    shared, sees_inputs = inputs.shared(x[sample]), len(inputs.sources) <= MOST_INPUTS
    count = len(inputs.sources)
    usual = _for_numbers(y, count) if likelihood.is_additive else FOR_LABELS_AND_COUNTS
    for kind in kinds or usual:
        bare = Design(kind, inputs, None, inputs.sources[:0], 0, outputs, sees_inputs, SHARPNESS)
        design = _placed(bare, shared, y[sample], likelihood)
        size = Size(rows, outputs, design.size)
        cost = 2 * min(form.operations(size) for form in size.exact_forms)
        if not spent or spent + cost <= BUDGET:
            spent += cost
            yield design


def _deep(x: Matrix, sample: Tensor, outputs: int, dates: Sequence[int]) -> Design:
    """It has all the columns, and holds each to its range."""
    inputs = Inputs.of(x, sample, 5 * x.shape[1], outputs, dates)
    inputs = inputs._replace(edges=Edges(*(part[:0] for part in inputs.edges)))
    rotated = inputs.rotated(x[sample])
    even = inputs.of_rotated(rotated).even
    # A gap's fill is no value of its column.
    given = even.where(~rotated[:, inputs.sources].isnan(), even.amin(0))
    numbers = (~(is_two_valued(given) | inputs.is_flag)).nonzero()[:, 0]
    numbers = numbers if len(numbers) else numbers.new_zeros(1)  # No layer may be empty.
    ramps = between_quantiles(even[:, numbers], DEEP_RAMPS)
    return Design(DEEP, inputs, ramps, numbers, DEEP.hidden, outputs, False, SHARPNESS)


def _for_numbers(y: Matrix, inputs: int) -> Iterator[Kind]:
    """Positive targets get a member for their log, and those with zeros two for their mean's."""
    if is_constant(y):
        yield from FOR_A_CONSTANT
        return
    least = float(y.nan_to_num(torch.inf).min())
    has_zeros = least == 0 and bool(((y > 0).sum(0) >= EVENTS * max(1, inputs)).all())
    is_tied = bool(((y == y.mode(0).values).sum(0) > TIED * (~y.isnan()).sum(0)).any())
    for kind in FOR_NUMBERS:
        unsuited = kind.log and least <= 0, kind.log_link and not has_zeros
        if not any(unsuited) and not (kind.heavy_tails and is_tied):
            yield kind


def _placed(design: Design, shared: Shared, y: Matrix, likelihood: ObservationModel) -> Design:
    """With its features and its units."""
    kind, even = design.kind, shared.even
    if kind.log_link:
        likelihood = Tweedie(y.nanmean(0).clamp(min=1e-300), POWER)
        design = design._replace(means=likelihood.means, power=POWER)
    y = likelihood.working_response(y.log() if kind.log else y)
    if kind.features == "cuts":
        design = design._replace(ramps=at_cuts(even, y))
    if kind.features == "ramps":
        room = WEIGHTS // design.outputs // max(1, int((~is_two_valued(even)).sum()))
        most = MANY_RAMPS if likelihood.is_additive and not kind.kernel else FEW_RAMPS
        design = design._replace(ramps=between_quantiles(even, min(max(2, room), most)))
    features = design.features(shared)
    if kind.kernel and 0 < features.shape[1] <= KERNEL_FEATURES:
        most = max(1, min(COMPONENTS, KERNEL_WEIGHTS // design.outputs))
        design = design._replace(kernel=Kernel.of(features, design.groups, y, most))
    return _with_units(design, features) if kind.hidden and features.shape[1] else design


def _with_units(design: Design, features: Matrix) -> Design:
    count, outputs = features.shape[1], design.outputs
    rare = (features != features.median(0).values).double().mean(0) < RARE
    common = (~(rare & is_two_valued(features) & (count > MANY_FEATURES))).nonzero()[:, 0]
    room = (WEIGHTS - outputs * count) // (len(common) + 1 + outputs)
    return design._replace(common=common, hidden=min(design.kind.hidden, max(FEWEST_UNITS, room)))
