"""What a model of a network's weights has learned, and the run in progress."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.plain import UNSAVED, Plain
from torchem.data.ledger import Ledger
from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.weights.calibration import Calibration
from torchem.weights.covariances import WeightCovariance
from torchem.weights.em.leave_one_out import LeaveOneOut
from torchem.weights.em.run import Run
from torchem.weights.gaps import Gaps
from torchem.weights.mix import Mix
from torchem.weights.passing import Passing
from torchem.weights.profile import Profile
from torchem.weights.scaling.units import Units
from torchem.weights.smoothers.interface import Parameters, Path
from torchem.weights.stream import Stream

#: In time steps for each row.
SPARSEST = 20


class Posterior(NamedTuple):
    parameters: Parameters
    #: The weights at the last row.
    mean: Float[Tensor, " weights"]
    covariance: WeightCovariance
    first_time: float
    last_time: float
    #: A sketch of the path, from which smoothing can start in the right mode.
    knot_times: Float[Tensor, " knots"]
    knots: Float[Tensor, "knots weights"]
    #: Identifies the training rows, and the log-posterior that the fit reached on them.
    fingerprint: list[float]
    objective: float
    #: Each input's share in moving the outputs; None if no layer shows it.
    relevance: Tensor | None = None
    #: With it, `mean` holds what is left of that part after one step, and P is the lasting part's.
    passing: Passing | None = None

    @classmethod
    def without_path(
        cls,
        parameters: Parameters,
        mean: Tensor,
        P: WeightCovariance,
        times: tuple[float, float],
        fingerprint: list[float],
    ) -> Self:
        """Of weights that were not smoothed. `times` are the first and the last."""
        knot_times = mean.new_tensor(times[:1])
        return cls(parameters, mean, P, *times, knot_times, mean[None], fingerprint, 0.0)

    def sketched_path(self, times: Tensor) -> Path:
        if len(self.knots) == 1:
            return self.knots[0]
        times = torch.cat([times[:1], times])
        after = torch.searchsorted(self.knot_times, times).clamp(1, len(self.knots) - 1)
        start, stop = self.knot_times[after - 1], self.knot_times[after]
        share = ((times - start) / (stop - start)).nan_to_num().clamp(0, 1)
        return self.knots[after - 1].lerp_(self.knots[after], share[:, None])

    def without_passing(self, is_additive: bool) -> Self:
        """For a method that knows only the lasting drift, and takes the rest for noise."""
        if self.passing is None:
            return self
        R = self.parameters.R * (1 + self.passing.size * is_additive)
        return self._replace(parameters=self.parameters._replace(R=R), passing=None)

    def moved(self, parameters: Parameters, mean: Tensor, P: WeightCovariance, time: float) -> Self:
        """On, by a filter."""
        # A model that was never fitted has no path to sketch but its latest weights.
        knots = self.knots if self.fingerprint[0] else mean[None]
        return self._replace(
            parameters=parameters, mean=mean, covariance=P, last_time=time, knots=knots
        )


@dataclass
class State:
    units: Units
    #: "dates", "numbers", or None for a model that counts rows.
    clock: str | None = None
    stream: Stream = field(default_factory=Stream)
    #: None until the first iteration is done.
    posterior: Posterior | None = None
    run: Run | None = None
    #: These two are made at the end of a fit.
    left_out: LeaveOneOut | None = None
    calibration: Calibration = field(default_factory=Calibration)
    #: The least and the greatest value of each input in the fit and since.
    bounds: Tensor | None = None
    profile: Profile | None = None
    #: For a table under a network that takes no missing input itself.
    gaps: Gaps | None = None
    #: For classes: their usual and their recent shares, and each one's sums of 1, x and x².
    mix: Mix | None = None
    class_moments: Float[Tensor, "3 classes inputs"] | None = None
    restarted: "RestartedFilter | None" = None
    #: The rows that it has learned, and how many of the latest were all behind its clock.
    ledger: Ledger = field(default_factory=Ledger)
    late_rows: int = 0
    #: The time up to which rows bear the clock out, and how many times it has met beyond that.
    trusted: float = -math.inf
    untrusted: int = 0
    #: The network's private copy, which may hold tensors from inside vmap and is soon remade.
    flat: NetworkFunction | None = field(default=None, metadata=UNSAVED)
    #: What `online/setup.py` and `online/single_row.py` keep at hand. They check that it holds.
    setup: Any = field(default=None, metadata=UNSAVED)
    writer: Any = field(default=None, metadata=UNSAVED)

    @property
    def fitted(self) -> Posterior:
        assert self.posterior is not None
        return self.posterior

    @property
    def covariance_form(self) -> str:
        return self.run.form if self.run else self.fitted.covariance.form

    def steps_ahead(self, rows: int, times: Tensor | None) -> Tensor:
        """From the last row learned. Rows without times lie one step ahead."""
        mean = self.fitted.mean
        if times is None:
            return mean.new_ones(rows)
        return (times.to(mean) - self.fitted.last_time) / self.units.time_step

    def note_times(self, times: np.ndarray, first: float) -> None:
        """A time is trusted if the rows up to it are not too sparse, as a mistyped one's are."""
        trusted = first if self.trusted == -math.inf else self.trusted
        times = np.unique(times[times > trusted])
        counts = self.untrusted + np.arange(1, len(times) + 1)
        are_borne_out = times - trusted <= SPARSEST * self.units.time_step * counts
        self.trusted = float(times[are_borne_out].max(initial=trusted))
        self.untrusted = int((times > self.trusted).sum()) + self.untrusted * (
            not are_borne_out.any()
        )

    def put_back(self, time: float) -> None:
        """The clock, which a mistyped time has sent ahead of the rows."""
        self.trusted = min(self.trusted, time)
        if self.posterior is not None:
            posterior, steps = (
                self.posterior,
                (self.posterior.last_time - time) / self.units.time_step,
            )
            if posterior.passing is not None:
                passing = posterior.passing.after(abs(steps))
                mean = posterior.mean + passing.offset - posterior.passing.offset
                posterior = posterior._replace(mean=mean, passing=passing)
            self.posterior = posterior._replace(last_time=time)
        if (early := self.stream.early) is not None:
            self.stream.early = early._replace(times=early.clock().clamp(max=time))
        if self.restarted is not None:
            self.restarted.state.put_back(time)

    def __getstate__(self) -> Plain:
        return vars(self) | {"flat": None, "setup": None, "writer": None}


@dataclass
class RestartedFilter:
    """The second filter of a stream. It has no posterior until the first update."""

    state: State
    #: For each output, the two sums of the least squares that give its share.
    sums: Tensor
