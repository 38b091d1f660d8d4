"""`SwitchingAR`: a track whose dynamics switch between a few classes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from statistics import fmean
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torch.utils._pytree import tree_map_only

from torchem.core.arguments import (
    choice,
    count,
    count_or_auto,
    flag,
    seed_of,
    structure_of,
    suggesting,
)
from torchem.core.contract import DEFAULT_MAX_ITER, Record
from torchem.core.distributions import Normal, Sampled
from torchem.core.plain import Plain
from torchem.core.prediction import Layout, Prediction, RegimePrediction
from torchem.data.arrays import given_values
from torchem.data.labels import Label
from torchem.data.panel import is_several, schema_of
from torchem.data.sequences import Sequences, from_batches
from torchem.errors import TorchemError
from torchem.family.series import SeriesModel, pairs_of
from torchem.numerics.devices import one_thread
from torchem.switching import settings
from torchem.switching.e_step import expect, is_exact
from torchem.switching.inference import Inference, Regimes, Tracker
from torchem.switching.m_step import updated
from torchem.switching.particles import Density
from torchem.switching.selection import Score
from torchem.switching.settings import Plan
from torchem.switching.track import Expectations, Track
from torchem.switching.training import State, first_state, labelled, training_track

FORECAST_DRAWS = 2000


@suggesting
class SwitchingAR(SeriesModel):
    """A switching autoregression, after North, Blake, Isard and Rittscher (2000).

        x_t = Σ_k A[y, k] x_{t-1-k} + d[y] + N(0, Q[y])        z_t = x_t + any observation noise

    The class y is a Markov chain with the transition matrix M. In every call, z is (rows, dim), or
    (rows,) for one column, as a tensor, an array or a data frame, with NaN for a missing entry.

    Args:
        classes: How many, or "auto".
        order: The number of earlier rows that a step depends on, or "auto", or one number for each
            class. Zero gives a Gaussian hidden Markov model.
        noise: None if x is seen exactly; "gaussian" for z = x + N(0, R); or a function
            `noise(z_row, x)` giving the log-density of one row for each of a batch of positions.
        inference: "auto", "exact", or particles with "backward" sampling or the paper's "ancestry".
        particles: The size of the particle filter.
        restarts: The number of starts that are tried.
        seed: Of the particles and of the starts.
        dim: The size of x, if each row of z holds several candidates for it.
        shared: Which of "A", "d" and "Q" are the same in every class.
        structure: How each parameter is learned, such as `{"A": "fixed", "Q": "diagonal"}`.
        **values: Starting values of A, d, Q, M and R, in the data's units.

    Attributes:
        A (Tensor): The coefficients, (classes, order, dim, dim), newest lag first.
        d (Tensor): The offsets, (classes, dim).
        Q (Tensor): The covariance of a step, (classes, dim, dim).
        M (Tensor): The probability of going from each class to each, (classes, classes).
        R (Tensor): The covariance of the observation noise, (dim, dim). Zero unless "gaussian".
    """

    state: State | None

    _main_picture = "torchem.switching.report:main_picture"

    def __init__(
        self,
        classes: int | str = 2,
        order: int | str | Sequence[int] = 1,
        *,
        noise: str | Density | None = None,
        inference: str = "auto",
        particles: int = 512,
        restarts: int = 12,
        seed: int = 0,
        dim: int | None = None,
        shared: Sequence[str] = (),
        structure: Mapping[str, str] | None = None,
        **values: Any,
    ) -> None:
        super().__init__()
        size = count_or_auto("classes", classes, settings.MOST_CLASSES)
        lags = settings.order_of(order)
        inference = choice("inference", inference, settings.INFERENCES)
        self._asked = Plan(
            asked_classes=size,
            asked_order=lags,
            orders=lags if isinstance(lags, list) else [lags or 0] * (size or 1),
            noise=settings.noise_of(noise, inference),
            inference=inference,
            particles=count("particles", particles, settings.MOST_PARTICLES),
            restarts=count("restarts", restarts, 1000),
            seed=seed_of(seed),
            dim=None if dim is None else count("dim", dim),
            structure=structure_of(settings.STRUCTURES, structure or {}),
            shared=[choice("Each of shared", name, ("A", "d", "Q")) for name in shared],
            given=given_values(values, settings.STRUCTURES, type(self)),
            stated_structure=dict(structure or {}),
        ).checked()
        self._track: Track | None = None

    def fit(
        self,
        z: Any,
        labels: Any = None,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = 1e-6,
        progress: bool = True,
    ) -> Self:
        """Learn the classes and their dynamics afresh, by EM.

        Args:
            z: The track, (rows, dim), or a list of such sequences.
            labels: The class of each row, (rows,), or a list to match. They may be text or missing.
            max_iter: The most EM iterations.
            tol: The least gain in log-likelihood for each observed value that counts as progress.
            progress: Whether to show a progress bar.

        Returns:
            The model itself.
        """
        return self._fit_sequences(z, labels, schema_of(z), max_iter, tol, progress)

    def segment(self, z: Any, path: bool = False) -> Any:
        """Give each row a class.

        Args:
            z: A track, (rows, dim), or a list of them.
            path: Whether to find the most probable path (Viterbi) in place of each row's most
                probable class. Under noise it is approximate.

        Returns:
            The classes' numbers, (rows,), or a list for a list.
        """
        return self._each(z, lambda track: self._inference.segment(track, flag("path", path)))

    def smooth(self, z: Any) -> Any:
        """Infer each row's class and position, given the whole sequence.

        Args:
            z: A track, (rows, dim), or a list of them.

        Returns:
            `Regimes`, or a list for a list: `probs`, (rows, classes), and the position's `mean` and
            `std`, (rows, dim).
        """
        return self._each(z, lambda track: self._shown(self._inference.smooth(track)))

    def filter(self, z: Any) -> Any:
        """Infer each row's class and position, given only the rows up to it.

        Args:
            z: A track, (rows, dim), or a list of them.

        Returns:
            The same as `smooth`.
        """
        return self._each(z, lambda track: self._shown(self._inference.filter(track)))

    def log_likelihood(self, z: Any) -> float:
        """Score a track, given the first `order` rows of each sequence.

        Args:
            z: A track, (rows, dim), or a list of them.

        Returns:
            The total over the later rows. With particles it is an estimate.
        """
        track = self._new_track(z)
        return (
            expect(self._plan, self._fitted().parameters, track, 0).log_likelihood
            if track.modelled.any()
            else 0.0
        )

    def tracker(self) -> Tracker:
        """Return a new online filter: call its `step` with each row as it arrives."""
        tracker = Tracker(self._plan, self._fitted(), self._plan.seed)
        tracker.names = self.schema.targets if self.schema else []
        return tracker

    def forecast(self, z: Any, steps: int) -> RegimePrediction:
        """Predict the rows after z, by Monte Carlo.

        Args:
            z: One sequence, (rows, dim), of at least `order` rows.
            steps: The number of rows to come.

        Returns:
            Their `mean`, `std` and `interval`, (steps, dim), and class `probs`, (steps, classes).
        """
        tracker = self.tracker()._after(self._new_track(z))
        classes, draws = tracker._simulate(count("steps", steps, 10_000), FORECAST_DRAWS)
        probs = one_hot(classes, self.classes).double().mean(1)
        return self._named(RegimePrediction(Sampled(draws), self._layout, probs, self.class_names))

    def sample(
        self, steps: int, warmup: Any = None, seed: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw a track from the model.

        Args:
            steps: The number of rows.
            warmup: The rows before them, (rows, dim). By default, the training data's mean.
            seed: Makes the draw repeat. Without it, it comes from PyTorch's global generator.

        Returns:
            The rows, (steps, dim), and their classes, (steps,).
        """
        if warmup is None:
            centre = self._fitted().scaling.offset
            copies = self._format.outputs // len(centre)
            warmup = centre.repeat(self._plan.order, copies) if self._plan.order else None
        tracker = Tracker(self._plan, self._fitted(), seed)
        if warmup is not None:
            tracker._after(self._new_track(warmup))
        classes, draws = tracker._simulate(count("steps", steps), 1)
        return self._layout.shown(draws[:, 0]), classes[:, 0]

    def _each(self, z: Any, result: Callable[[Track], Any]) -> Any:
        rows, steps = self._read(z)
        track, results = self._track_of(rows), []
        for span, given in zip(rows.spans, steps, strict=True):
            whole = result(replace(track, rows=track.rows.take([span])))
            results.append(tree_map_only(Tensor, itemgetter(given), whole))
        return results if is_several(z) else results[0]

    @property
    def _layout(self) -> Layout:
        dim = self._plan.dim
        return Layout((dim,) if dim else self._format.shape, self._format.dtype)

    def _shown(self, regimes: Regimes) -> Regimes:
        layout = self._layout
        return Regimes(
            regimes.probs.to(layout.dtype), layout.shown(regimes.mean), layout.shown(regimes.std)
        )

    def __getattr__(self, name: str) -> Tensor:
        """The parameters by name. A is (classes, order, dim, dim), and R is a matrix."""
        if name not in settings.STRUCTURES:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        value = getattr(self._fitted().parameters, name)
        if name == "A":
            value = value.unflatten(2, (self._plan.order, value.shape[1])).transpose(1, 2)
        if name == "R":
            value = value.diag() * (self._plan.noise == "gaussian")
        return value.to(self._format.dtype, copy=True)

    def settings(self) -> Plain:
        """The constructor's arguments. "function" stands for the user's noise density."""
        return self._asked.arguments()

    @classmethod
    def _rebuilt(cls, network: Any, settings: Plain) -> Self:
        if settings["noise"] != "function":
            return cls(**settings)
        if not callable(network):
            raise TorchemError(
                "The file does not hold the code of the model's noise density. Pass it again: "
                "torchem.load(path, network=noise)."
            )
        return cls(**settings | {"noise": network})

    @property
    def _plan(self) -> Plan:
        """With what the fit chose."""
        if self.state is None:
            return self._asked
        classes, dim, size = self.state.parameters.A.shape
        return self._asked.with_size(classes, size // dim)

    @property
    def classes(self) -> Any:
        """How many there are. It is "auto" only until a fit has chosen, as is `order`."""
        return len(self._plan.orders) if self.state or self._asked.asked_classes else "auto"

    @property
    def order(self) -> Any:
        """The largest of any class."""
        return self._plan.order if self.state or self._asked.asked_order is not None else "auto"

    @property
    def comparison(self) -> pd.DataFrame:
        """A row for each model that "auto" tried: `classes`, `order`, `bic` and `chosen`."""
        return pd.DataFrame(self._fitted().scores, columns=Score._fields)

    @property
    def class_names(self) -> list[Label] | None:
        """The labels that the classes stand for, if the fit had any."""
        return self.state.class_names if self.state else None

    @one_thread()
    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        """Start a run on batches of z or (z, labels), or resume an unfinished one, on `device`."""
        z, labels = from_batches(batches)
        is_new = self.state is None or self.state.run is None
        plan = self._asked if is_new else self._plan
        layout, home = self._format_of("z", z)
        sequences = self._read_arrays(z, None, layout)
        sequences, names = labelled(sequences, pairs_of(z, labels), plan.asked_classes)
        rows = self._with_gaps(sequences)[0]
        track = training_track(plan, rows, names is not None, device or home)
        if is_new:
            self.state = first_state(plan, track, layout, names)
            self.history, self.converged = [], False
        else:
            track.rows.check_same(self._fitted().run.fingerprint)
        self._track = replace(track, order=self._plan.order)
        self.observed_count = track.observed_count

    def e_step(self) -> Expectations | None:
        """Return the expected moments of the training rows, or None if they are not finite."""
        assert self._track is not None, "EM steps come between begin() and end()"
        try:
            expected = expect(self._plan, self._fitted().parameters, self._track, len(self.history))
        except torch.linalg.LinAlgError:
            return None
        is_finite = (
            math.isfinite(expected.log_likelihood) and expected.moments.products.isfinite().all()
        )
        return expected if is_finite else None

    def m_step(self, expectations: Expectations | None) -> Record:
        """Update the parameters from the result of `e_step`, and return the row for `history`."""
        state, plan = self._fitted(), self._plan
        assert self._track is not None
        if expectations is None:
            state.parameters = state.run.sound
            return self._rolled_back()
        old = state.run.sound = state.parameters
        state.parameters = updated(plan, old, expectations.moments, self._track, state.run.floor)
        shares = expectations.probs.mean(0)
        trace = float(shares @ old.Q.diagonal(dim1=1, dim2=2).sum(1))
        record = {"log_likelihood": expectations.log_likelihood, "trace_Q": trace}
        charts = {"share": shares} | ({"R": old.R} if plan.noise == "gaussian" else {})
        for name, values in charts.items():
            record |= {f"{name}_{index}": value for index, value in enumerate(values.tolist())}
        return record

    def end(self) -> None:
        """Close the run, at the last parameters that were finite."""
        if (state := self.state) is not None and state.run is not None:
            if not all(part is None or part.isfinite().all() for part in state.parameters):
                state.parameters = state.run.sound
            state.run = self._track = None

    def score_batch(self, batch: Any) -> Record:
        """Return the `log_likelihood` per modelled row of a batch of z or (z, labels)."""
        z = from_batches([batch])[0]
        rows = int(self._new_track(z).modelled.sum())
        return {"log_likelihood": self.log_likelihood(z) / rows} if rows else {}

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        assert self._track is not None
        if is_exact(self._plan, self._track):
            return super()._stalled(values, least_gain)
        # A particle estimate is noisy, and one lucky value would stand as the best for too long.
        earlier, recent = values[-2 * self._patience : -self._patience], values[-self._patience :]
        return len(earlier) == len(recent) and fmean(recent) - fmean(earlier) < least_gain

    def _completed(self, y: Tensor, u: Tensor, known: int) -> Iterator[Prediction]:
        if not known:
            raise TorchemError("A sequence has no observed value, so there is nothing to segment.")
        known = min(len(y), max(known, self._plan.order))
        regimes = self._inference.smooth(self._new_track(y[:known]))
        predictive = Normal(regimes.mean, regimes.std.square())
        yield RegimePrediction(predictive, self._layout, regimes.probs, self.class_names)
        if known < len(y):
            yield self.forecast(y[:known], len(y) - known)

    def _outputs(self, y: Any) -> Any:
        """Rows of several candidates, shaped (rows, candidates, dim), become plain columns."""
        has_candidates = callable(self._asked.noise) and getattr(y, "ndim", 0) == 3
        return y.reshape(len(y), -1) if has_candidates else super()._outputs(y)

    def _new_track(self, z: Any) -> Track:
        return self._track_of(self._read(z)[0])

    def _track_of(self, rows: Sequences) -> Track:
        scaling = self._fitted().scaling
        return Track.of(
            rows.to(scaling.scale.device), len(scaling.scale), self._plan.order, scaling
        )

    @property
    def _inference(self) -> Inference:
        return Inference(self._plan, self._fitted())
