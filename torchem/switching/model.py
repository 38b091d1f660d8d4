"""`SwitchingAR`: a track whose dynamics switch between a few classes."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchem.core import storage
from torchem.core.arguments import choice, count, seed_of
from torchem.core.arrays import as_parameter
from torchem.core.contract import DEFAULT_MAX_ITER
from torchem.core.laws import Sampled
from torchem.core.prediction import Layout, RegimeForecast
from torchem.core.sequences import Sequences, is_several
from torchem.errors import TorchemError
from torchem.switching import settings
from torchem.switching.e_step import exact, noisy
from torchem.switching.e_step.forward_backward import stationary
from torchem.switching.e_step.particles import Density
from torchem.switching.track import Track
from torchem.switching.tracker import Regimes, Tracker
from torchem.switching.training import SwitchingEM

MOST_CLASSES, MOST_ORDER, MOST_PARTICLES = 50, 50, 1_000_000
# EM averages over all rows, and needs fewer paths than one row's probabilities do.
SMOOTHING_EFFORT = 4
FORECAST_DRAWS, FORECAST_MEMORY = 2000, 300


class SwitchingAR(SwitchingEM):
    """x_t = Σ_k A[y, k] x_{t-1-k} + d[y] + N(0, Q[y]), where the class y moves by the matrix M.

    Args:
        classes: How many.
        order: The number of earlier rows that a step depends on, or one number for each class.
        noise: None if x is seen exactly; "gaussian" for z = x + N(0, R); or a function
            `noise(z_row, x)` giving the log-density of one row for each of a batch of positions.
        inference: "exact", or particles with "backward" sampling or the paper's "ancestry".
        particles, restarts, seed: Of the particle filter, and of the search for a start.
        dim: The size of x, if each row of z holds several candidates for it.
        shared: Which of "A", "d" and "Q" are the same in every class.
        structure: How each parameter is learned, such as `{"A": "fixed", "Q": "diagonal"}`.
        values: Starting values of A, d, Q, M and R, in the data's units.
    """

    def __init__(
        self,
        classes: int = 2,
        order: int | Sequence[int] = 1,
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
        self.classes = count("classes", classes, MOST_CLASSES)
        orders = list(order) if isinstance(order, Sequence) else [order] * self.classes
        if len(orders) != self.classes:
            raise TorchemError(f"order lists {len(orders)} numbers for {self.classes} classes.")
        given = {
            choice("A parameter", name, settings.STRUCTURES): as_parameter(name, value)
            for name, value in values.items()
            if value is not None
        }
        inference = choice("inference", inference, settings.INFERENCES)
        noise, self._chosen_structure = settings.noise_of(noise, inference), dict(structure or {})
        if "R" in given and noise != "gaussian":
            raise TorchemError("R is the observation noise, so it needs noise='gaussian'.")
        if dim is not None and not callable(noise):
            raise TorchemError("dim is for a noise function that picks among several candidates.")
        self._plan = settings.Plan(
            [count("order", one, MOST_ORDER) for one in orders],
            noise,
            inference,
            count("particles", particles, MOST_PARTICLES),
            count("restarts", restarts, 1000),
            seed_of(seed),
            dim and count("dim", dim),
            settings.full_structure(self._chosen_structure, given),
            [choice("Each of shared", name, ("A", "d", "Q")) for name in shared],
            given,
        )
        #: Plain values of the user's own, saved with the model.
        self.metadata: dict[str, Any] = {}

    def fit(
        self,
        z: Any,
        labels: Any = None,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = 1e-6,
        progress: bool = True,
    ) -> Self:
        """A list of arrays is several sequences. NaN marks a missing entry or label."""
        self._fit((z,) if labels is None else (z, labels), max_iter, tol, progress)
        return self

    def segment(self, z: Any) -> Any:
        """The most probable class of each row. A list gives a list."""
        return self._each(z, lambda track: self._smooth(track).probs.argmax(1))

    def smooth(self, z: Any) -> Any:
        """Each row's `probs`, and its position's `mean` and `std`, given the whole sequence."""
        return self._each(z, lambda track: self._shown(self._smooth(track)))

    def filter(self, z: Any) -> Any:
        """The same given only the rows so far."""
        return self._each(z, lambda track: self._shown(self._filter(track)))

    def log_likelihood(self, z: Any) -> float:
        """Of the rows after each sequence's first `order`. With particles it is an estimate."""
        track = self._new_track(z)
        return self._expect(track, 0).log_likelihood if track.modelled.any() else 0.0

    def tracker(self) -> Tracker:
        """An online filter: call its `step` with each row as it arrives."""
        return self._tracker(self._plan.seed)

    def forecast(self, z: Any, steps: int) -> RegimeForecast:
        """The rows that follow z, with each one's class probabilities."""
        tracker = self._after(z, self._plan.seed)
        classes, draws = tracker._run_on(count("steps", steps, 10_000), FORECAST_DRAWS)
        probs = one_hot(classes, self.classes).double().mean(1)
        return RegimeForecast(Sampled(draws), self._layout, probs)

    def sample(
        self, steps: int, warmup: Any = None, seed: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Random rows and their classes, following `warmup` or else the training data's mean."""
        self._fitted()
        if warmup is None:
            copies = self._format.outputs // len(self._scaling.offset)
            warmup = self._scaling.offset.repeat(self._plan.order, copies)
        classes, draws = self._after(warmup, seed)._run_on(count("steps", steps), 1)
        return self._layout.shown(draws[:, 0]), classes[:, 0]

    def _each(self, z: Any, result: Callable[[Track], Any]) -> Any:
        track = self._new_track(z)
        found = [result(replace(track, rows=track.rows.take([span]))) for span in track.rows.spans]
        return found if is_several(z) else found[0]

    def _smooth(self, track: Track) -> Regimes:
        if not track.modelled.any():
            return self._filter(track)
        found, parameters = self._expect(track, 0, SMOOTHING_EFFORT), self._fitted()
        x, spread = found.positions or (track.x, 0 * track.x)
        if x.isnan().any():
            draws, _ = noisy.given_classes(parameters, track, found.probs.argmax(1, keepdim=True))
            bridged = noisy.summary(draws, track, self.classes, 0.0).positions
            assert bridged is not None
            x, spread = (torch.where(x.isnan(), *pair) for pair in zip(bridged, (x, spread)))
        probs = torch.cat([found.probs[:1].expand(track.order, -1), found.probs])
        return Regimes(probs, x + track.scaling.offset, spread.sqrt())

    def _filter(self, track: Track) -> Regimes:
        parameters = self._fitted()
        if self._is_whole(track):
            first = stationary(parameters.M).expand(track.order, -1)
            probs = torch.cat([first, exact.classes_of(parameters, track).filtered])
            return Regimes(probs, track.rows.y, 0 * track.x)
        tracker = self.tracker()
        return Regimes(*map(torch.stack, zip(*map(tracker._step, track.rows.y.split(1)))))

    def _one_step(self, z: Any) -> tuple[Tensor, Tensor]:
        """Each row's mean and variance given those before it. Overall ones for the first."""
        track, parameters = self._new_track(z), self._fitted()
        centre, order = track.scaling.offset, track.order
        mean, variance = (part.repeat(len(track.x), 1) for part in (centre, track.scaling.scale**2))
        if self._is_whole(track):
            dynamics, probs = (
                parameters.about(centre),
                self._filter(track).probs[order - 1 : -1] @ parameters.M,
            )
            each = dynamics.A @ track.stacked[:, track.dim : -1].T + dynamics.d[..., None]
            centred = torch.einsum("tc,cdt->td", probs, each)
            spreads = (each - centred.T).square() + dynamics.Q.diagonal(dim1=1, dim2=2)[..., None]
            mean[order:], variance[order:] = (
                centred + centre,
                torch.einsum("tc,cdt->td", probs, spreads),
            )
            return mean, variance
        tracker = self.tracker()
        for t, row in enumerate(track.rows.y.split(1)):
            if t >= order:
                variance[t], mean[t] = torch.var_mean(
                    tracker._run_on(1, self._plan.particles + 1)[1][0], 0
                )
            tracker._step(row)
        return mean, variance

    def _is_whole(self, track: Track) -> bool:
        return self._plan.noise is None and bool(track.modelled.any() and track.usable.all())

    def _tracker(self, seed: int | None) -> Tracker:
        parameters = self._fitted()
        z = parameters.R.new_empty(0, self._format.outputs)
        empty = Track(
            Sequences(z, z[:, :0], [0]), len(parameters.R), self._plan.order, self._scaling
        )
        return Tracker(self._plan, parameters, self._format, empty, seed)

    def _after(self, z: Any, seed: int | None) -> Tracker:
        rows, tracker = self._new_track(z).rows, self._tracker(seed)
        if len(rows.lengths) > 1 or len(rows.y) < self._plan.order:
            raise TorchemError(
                f"Give a single sequence, no shorter than the order of {self._plan.order}."
            )
        for row in rows.y[-FORECAST_MEMORY:].split(1):
            tracker._step(row)
        return tracker

    @property
    def _layout(self) -> Layout:
        dim = self._plan.dim
        return Layout((dim,) if dim else self._format.shape, self._format.dtype)

    def _shown(self, found: Regimes) -> Regimes:
        layout = self._layout
        return Regimes(
            found.probs.to(layout.dtype), layout.shown(found.mean), layout.shown(found.std)
        )

    def __getattr__(self, name: str) -> Tensor:
        """The parameters by name. A is (classes, order, dim, dim), and R is a matrix."""
        if name not in settings.STRUCTURES:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        value = getattr(self._fitted(), name)
        if name == "A":
            value = value.unflatten(2, (self._plan.order, -1)).transpose(1, 2)
        if name == "R":
            value = value.diag() * (self._plan.noise == "gaussian")
        return value.to(self._format.dtype, copy=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        self._fitted()
        storage.save(self, path)

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments. "function" stands for the user's noise density."""
        plan = self._plan
        names = ("inference", "particles", "restarts", "seed", "dim", "shared")
        chosen = {
            "classes": self.classes,
            "order": plan.orders,
            "structure": self._chosen_structure,
        }
        chosen |= {"noise": "function" if callable(plan.noise) else plan.noise}
        return chosen | {name: getattr(plan, name) for name in names} | plan.given

    @classmethod
    def _rebuilt(cls, network: Any, settings: dict[str, Any]) -> Self:
        if settings["noise"] != "function":
            return cls(**settings)
        if not callable(network):
            raise TorchemError(
                "The file does not hold the code of the model's noise density. Pass it again: "
                "torchem.load(path, network=noise)."
            )
        return cls(**settings | {"noise": network})
