"""`LatentDynamics`: a dynamical system with a hidden state, learned from its inputs and outputs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchem.core.arguments import count, suggesting
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, Record
from torchem.core.distributions import Normal
from torchem.core.plain import Completions, Plain
from torchem.core.prediction import OnlineFit, Prediction, SmoothedStates, placed
from torchem.data import gaps
from torchem.data.arrays import as_inputs, given_values
from torchem.data.frames import is_frame
from torchem.data.sequences import Format, Sequences, each_of, from_batches, is_several
from torchem.errors import TorchemError
from torchem.family.series import SeriesModel, paired, schema_of, with_gaps
from torchem.latent.e_step import Expectations, run_filter, smooth
from torchem.latent.fitted import Fitted
from torchem.latent.maps import Neural
from torchem.latent.online import FilterState, digests_of
from torchem.latent.search import STAGE_NAMES
from torchem.latent.settings import PARTS, STRUCTURES, Kind, Plan
from torchem.latent.system import Data, System, parameter, with_modules
from torchem.latent.times import new_rows, steps_ahead, steps_in_run
from torchem.latent.training import State, Trainer, Trial
from torchem.numerics.devices import off_apple, one_thread
from torchem.numerics.jacobians.flat import trainable, write_weights
from torchem.numerics.jacobians.tracing import probe_like
from torchem.numerics.jacobians.vetting import check_module


@suggesting
class LatentDynamics(SeriesModel):
    """A dynamical system with a hidden state, after Ghahramani and Roweis (1999).

        x_{t+1} = f(x_t, u_t) + N(0, Q)        y_t = g(x_t, u_t) + N(0, R)        x_0 ~ N(mu, Pi)

    In every call, y is (rows, outputs) and u is (rows, inputs), or (rows,) for one column. Either
    may be a tensor, an array or a data frame, with NaN for a missing entry. Times in a pandas
    index give the rows' order and their gaps. Results hold the rows as they were given.

    Args:
        state_dim: The size of the hidden state x. "auto" finds it, and any dead time.
        dynamics: f. "linear" is A x + B u + b; "mlp" adds tanh units, and "rbf" kernels; "auto"
            chooses among those; "fixed" keeps the given matrices. A module or a function takes a
            batch of rows (x, u), and its trainable weights are learned.
        observation: g, with the same choices. "linear" is C x + D u + d.
        kernels: How many, for each "rbf" map. By default ten for each dimension, up to 40.
        refine: Whether candidates are also fitted to the error of their free runs.
        structure: How each parameter is learned, such as `{"A": "diagonal", "R": "fixed"}`.
        **values: Starting values of A, B, b, C, D, d, Q, R, mu and Pi, in the data's units.

    Attributes:
        A (Tensor): (states, states). Of a nonlinear map, A to d are the linear part.
        B (Tensor): (states, inputs).
        b (Tensor): (states,).
        C (Tensor): (outputs, states).
        D (Tensor): (outputs, inputs).
        d (Tensor): (outputs,).
        Q (Tensor): The covariance of the process noise, (states, states).
        R (Tensor): The covariance of the measurement noise, (outputs, outputs).
        mu (Tensor): The mean of the first state, (states,).
        Pi (Tensor): Its covariance, (states, states).
    """

    state: State | None

    _main_picture = "torchem.latent.report:main_picture"

    def __init__(
        self,
        state_dim: int | str = 2,
        dynamics: Kind = "auto",
        observation: Kind = "auto",
        *,
        kernels: int | None = None,
        refine: bool = True,
        structure: Mapping[str, str] | None = None,
        **values: Any,
    ) -> None:
        super().__init__()
        given = given_values(values, STRUCTURES, type(self))
        maps = dynamics, observation
        self._plan = Plan.of(state_dim, maps, kernels, refine, dict(structure or {}), given)
        modules = self._plan.modules
        #: The user's module, or a container of the two.
        self.network = nn.Sequential(*modules) if len(modules) == 2 else next(iter(modules), None)
        self._trainer: Trainer | None = None

    def fit(  # type: ignore[override]
        self,
        y: Any,
        u: Any = None,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        progress: bool = True,
    ) -> Self:
        """Learn the system afresh, by EM and a model search.

        Args:
            y: The outputs, (rows, outputs), or a list of such sequences.
            u: Any inputs, (rows, inputs), or a list to match.
            max_iter: The most iterations. Each is an EM update or a step of the search.
            tol: The least gain in log-likelihood for each observed value that counts as progress.
            progress: Whether to show a progress bar.

        Returns:
            The model itself.
        """
        self._fit_sequences(y, u, schema_of(y, u), max_iter, tol, progress)
        y, u = (each_of(part)[0] for part in paired(y, u))
        if (times := gaps.times_of(y, u)) and not times.are_labels:
            self._note_filtered(times.values, self._format.read(*self._numbers(y, u)))
        return self

    @torch.inference_mode(False)
    def smooth(self, y: Any, u: Any = None) -> Any:
        """Estimate the outputs and the states given all of y, which fills its gaps.

        Args:
            y: The outputs, (rows, outputs), or a list of such sequences.
            u: The inputs, (rows, inputs), or a list to match.

        Returns:
            A `SmoothedStates`, or a list for a list. Its `mean` and `std` are shaped like y, its
            `states` and `state_std` are (rows, states), and it has the `log_likelihood` of y.
        """
        result = self._fitted()
        (rows, steps), fits = self._read(y, u), []
        for span, given in zip(rows.spans, map(gaps.given_rows, steps), strict=True):
            smoothed = smooth(result.for_new_rows, result.data(rows.take([span])))
            outputs, states = (
                smoothed.forward.outputs(smoothed.states).take(given),
                smoothed.states.take(given),
            )
            hidden = states.mean, states.variance.sqrt(), smoothed.log_likelihood
            predictive = Normal(outputs.mean, outputs.variance)
            fits.append(self._named(SmoothedStates(predictive, self._format.layout, *hidden)))
        return fits if is_several(y) else fits[0]

    @torch.inference_mode(False)
    def simulate(self, u: Any = None, warmup: Any = None, steps: int | None = None) -> Prediction:
        """Run the system free: from its inputs, with no outputs to correct it.

        Args:
            u: The inputs of every row, the warm-up's included, (rows, inputs).
            warmup: The first outputs, (known, outputs), which set the state.
            steps: The number of rows, the warm-up's included. Needed if there are no inputs.

        Returns:
            The `mean`, `std` and `interval` of every row's outputs, (rows, outputs).
        """
        data, known, given = self._run_of(u, warmup, steps, after_warmup=False)
        mean, variance = self._fitted().free_run(data, known)
        return self._named(Prediction(Normal(mean[given], variance[given]), self._format.layout))

    @torch.inference_mode(False)
    def forecast(self, y: Any = None, steps: int | None = None, u: Any = None) -> Prediction:
        """Predict the rows after y.

        Args:
            y: The outputs so far, (known, outputs). Without it, the forecast goes on from the last
                row of the fit or of `update`.
            steps: The number of rows to come. Needed if there are no inputs.
            u: The inputs of y's rows and then of those to come, (known + steps, inputs).

        Returns:
            The `mean`, `std` and `interval` of the outputs to come, (steps, outputs).
        """
        data, known, given = self._run_of(u, y, steps, after_warmup=True)
        if y is None and (online := self._state.online) is not None:
            inputs = self._format.read_u(self._numbers(None, u)[1], len(given))
            given = steps_ahead(online.until, gaps.times_of(u), len(given), self._grid)
            mean, variance = online.free_run(self._fitted(), gaps.spread(inputs, given))
        else:
            mean, variance = self._fitted().free_run(data, known)
        given = given[given >= known]
        return self._named(Prediction(Normal(mean[given], variance[given]), self._format.layout))

    @torch.inference_mode(False)
    def update(self, y: Any, u: Any = None) -> OnlineFit:
        """Filter new rows: predict each, and then correct the state by it. The maps stay.

        The rows come after those of the last call, or of a fit on one sequence. With times, a copy
        of a row that was filtered is passed over, and any other row from the past is refused.

        Args:
            y: The new outputs, (rows, outputs), or a data frame with the training table's columns.
            u: Their inputs, (rows, inputs).

        Returns:
            Each row's prediction one step ahead, (rows, outputs), and its `surprise`, (rows,).
        """
        schema, layout = self.schema, self._format
        if is_several(y):
            raise TorchemError("update filters one sequence, so it takes no list of them.")
        if u is None and schema and is_frame(y) and (schema.inputs or schema.identifiers):
            outputs, inputs, ((places, times), *others) = self._table_of(y)
            if others:
                raise TorchemError("update filters one sequence, but the table holds several.")
        else:
            y, u = paired(y, u)
            given, times = layout.read(*self._numbers(y, u)), gaps.times_of(y, u)
            outputs, inputs, places = given.y, given.u, np.arange(len(given.y))
        is_timed = times is not None and not times.are_labels
        if times and is_timed:
            new = new_rows(self._online, times, _one_sequence(outputs[places], inputs[places]))
            places, times = places[new], times.take(new)
        rows = _one_sequence(outputs[places], inputs[places])
        if len(places):
            fit = self._filtered(
                rows, steps_ahead(self._online.until, times, len(places), self._grid)
            )
            if times and is_timed:
                self._note_filtered(times.values, rows)
        else:
            fit = OnlineFit(Normal(rows.y, rows.y), layout.layout, rows.y, rows.y.any(1))
        return self._named(placed([(fit, places)], len(outputs)))

    def _filtered(self, rows: Sequences, steps: np.ndarray) -> OnlineFit:
        whole = _one_sequence(gaps.spread(rows.y, steps), gaps.spread(rows.u, steps))
        predictive, online = self._online.filtered(self._fitted(), whole)
        self._state.online = online._replace(until=-math.inf)
        is_first = np.zeros(len(steps), bool)
        is_first[np.unique(steps, return_index=True)[1]] = True
        y = rows.y.to(predictive.mean)
        learned = ~y.isnan().all(1) & torch.from_numpy(is_first).to(y.device)
        of_rows = Normal(predictive.mean[steps], predictive.variance[steps])
        return OnlineFit(of_rows, self._format.layout, y, learned)

    def _note_filtered(self, times: np.ndarray, rows: Sequences) -> None:
        if (state := self._state).online is not None:
            state.online = state.online.passed(float(times.max()), digests_of(times, rows))

    @property
    def _online(self) -> FilterState:
        """After a fit on several sequences, the filter stands before a new one."""
        return self._state.online or FilterState.before_any_row(self._fitted())

    @property
    def next_state(self) -> tuple[Tensor, Tensor]:
        """The mean, (states,), and covariance, (states, states), at the row `update` takes next."""
        mean, covariance = self._online.state
        return mean.to(self._format.dtype, copy=True), covariance.to(self._format.dtype, copy=True)

    @torch.inference_mode(False)
    def sample(
        self,
        steps: int | None = None,
        u: Any = None,
        warmup: Any = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draw outputs from the best system, with its weights taken as known.

        Args:
            steps: The number of rows after the warm-up. Needed if there are no inputs.
            u: The inputs of the warm-up and then of the rows to draw, (known + steps, inputs).
            warmup: The first outputs, (known, outputs), which set the state.
            draws: The number of independent runs.
            seed: Makes the draws repeat. Without it they come from PyTorch's global generator.

        Returns:
            The outputs, (steps, outputs), or with `draws`, (draws, steps, outputs).
        """
        data, known, given = self._run_of(u, warmup, steps, after_warmup=True)
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        number = 1 if draws is None else count("draws", draws)
        drawn = self._fitted().draws(data, known, number, generator)[
            :, given[given >= known] - known
        ]
        outputs = torch.stack([*map(self._format.layout.shown, drawn)])
        return outputs[0] if draws is None else outputs

    def _run_of(
        self, u: Any, warmup: Any, steps: int | None, after_warmup: bool
    ) -> tuple[Data, int, np.ndarray]:
        """All the steps, how many lead up to the last known output, and those of the given rows."""
        early, times = gaps.times_of(warmup), gaps.times_of(u)
        warmup, u = self._numbers(warmup, u)
        known = torch.empty(0, self._format.outputs, dtype=torch.float64)
        known = known if warmup is None else self._format.read_y(warmup, "The known outputs")
        if steps is None and u is None and not self._format.inputs:
            raise TorchemError("The model has no inputs, so say how many rows with steps=.")
        rows = None if steps is None else count("steps", steps) + after_warmup * len(known)
        inputs = self._format.read_u(u, rows)
        if len(inputs) < len(known) + after_warmup:
            raise TorchemError(
                f"There are {len(known)} rows of known outputs and {len(inputs)} rows in all. u "
                "must hold the inputs of the known rows and then of those to come."
            )
        given, places = steps_in_run(early, times, len(known), inputs, self._grid)
        if after_warmup and len(known) and given.max() == places.max():
            raise TorchemError("u has no row after the last of the known outputs.")
        known, inputs = (
            gaps.spread(known, places) if len(known) else known,
            gaps.spread(inputs, given),
        )
        return self._fitted().run_of(known, inputs), len(known), given

    def f(self, x: Any, u: Any = None) -> Tensor:
        """Evaluate the learned dynamics. Autograd passes through it.

        Args:
            x: States, (rows, states).
            u: Inputs, (rows, inputs), each already delayed by its `dead_time`.

        Returns:
            The mean of each next state, (rows, states).
        """
        return self._fitted().for_new_rows.f(self._points(x, u)).to(self._format.dtype)

    def g(self, x: Any, u: Any = None) -> Tensor:
        """Evaluate the learned observation map. Autograd passes through it.

        Args:
            x: States, (rows, states).
            u: Inputs, (rows, inputs), each already delayed by its `dead_time`.

        Returns:
            The mean of each row's outputs, (rows, outputs).
        """
        return self._format.layout.shown(self._fitted().for_new_rows.g(self._points(x, u)))

    def _points(self, x: Any, u: Any) -> Tensor:
        states, device = _attached(as_inputs(x), x), self._fitted().bounds.device
        if states[0].numel() != self.state_dim:
            raise TorchemError(f"x has {states[0].numel()} columns; the state, {self.state_dim}.")
        inputs = self._format.read_u(self._numbers(None, u)[1], len(states))
        parts = states.reshape(len(states), -1), _attached(inputs, u)
        return torch.cat([part.to(device) for part in parts], 1)

    @property
    def state_dim(self) -> Any:
        """The size of the state. It is "auto" only until a fit has chosen."""
        result = self.state and self.state.result
        return len(result.system.mu) if result else self._plan.states or "auto"

    @property
    def dead_time(self) -> list[int]:
        """The rows by which each input comes late to f and g."""
        return list(self._fitted().delays or [0] * self._format.inputs)

    @property
    def comparison(self) -> pd.DataFrame:
        """A row for each order and kind of map that was tried.

        The columns are `states`, `maps`, `error` (on the held-out rows, over the outputs' standard
        deviation) and `chosen`.
        """
        return pd.DataFrame(self._state.trials, columns=Trial._fields)

    @property
    def chosen_stage(self) -> str:
        """The stage whose system was kept: "linear", "nonlinear" or "refined"."""
        return self._fitted().kind

    def __getattr__(self, name: str) -> Tensor:
        """The parameters, by their names. Of a nonlinear map they are the linear part."""
        if name not in STRUCTURES:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return parameter(self._fitted().system, name).to(self._format.dtype, copy=True)

    def settings(self) -> Plain:
        """The constructor's arguments. "network" stands for a module."""
        return self._plan.arguments()

    @classmethod
    def _rebuilt(cls, network: Any, settings: Plain) -> Self:
        parts = [which for which in PARTS if settings[which] == "network"]
        return cls(**settings | dict(zip(parts, network if len(parts) == 2 else [network])))

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        """Start a run on these batches of y or (y, u), or resume an unfinished one, on `device`."""
        y, u, _ = self._with_gaps(*from_batches(batches))
        layout = Format.of(y, u)
        rows = layout.read(y, u).in_standard_order()
        trainer = Trainer(self._plan, self.state, rows.to(device or rows.y.device), layout)
        if trainer.state is not self.state:
            for module in filter(trainable, self._plan.modules):
                check_module(module, self._example(layout))
            self.state, self.history, self.converged = trainer.state, [], False
        self._trainer = trainer
        self.observed_count = int((~rows.y.isnan()).sum())

    @one_thread()
    def e_step(self) -> Expectations | None:
        """Return the smoothed states of the training rows, or None if the smoother diverged."""
        return self._running.e_step()

    @one_thread()
    def m_step(self, expectations: Expectations | None) -> Record:
        """Update the system from the result of `e_step`, and return the row for `history`.

        While the model search lasts, one of its steps may take the place of the update.
        """
        record = self._running.advance(expectations)
        self._write_weights()
        return record or self._rolled_back()

    @one_thread()
    def end(self) -> None:
        """Close the run: keep the best systems, and calibrate their intervals."""
        trainer, self._trainer = self._trainer, None
        if trainer is not None:
            trainer.end()
            self._write_weights()

    def score_batch(self, batch: Any) -> Record:
        """Return the `mse` and mean `log_likelihood` one step ahead, on a batch of y or (y, u)."""
        if self.state is None or self.state.result is None:
            return {}
        data = self._fitted().data(self._read(*from_batches([batch]))[0])
        forward = run_filter(self._fitted().for_new_rows, data, tol=1e-2)
        return {
            "mse": float((data.rows.y - forward.forecasts.mean).square().nanmean(0).nansum()),
            "log_likelihood": float(forward.filtered.log_densities.mean()),
        }

    def state_dict(self) -> Plain:
        """Everything learned, as tensors and plain values. Rows that wait are filtered first."""
        if self.state and self.state.online:
            self.state.online = self.state.online.settled(self._fitted())
        return super().state_dict()

    def load_state_dict(self, state: Plain) -> None:
        """Restore what `state_dict` returned, and write its weights into any module of yours."""
        super().load_state_dict(state)
        self._write_weights()

    def _examples(self) -> dict[str, Tensor]:
        names = ("0", "1") if len(self._plan.modules) == 2 else ("",)
        return dict.fromkeys(names, self._example(self._format)) if self.state else {}

    def _example(self, layout: Format) -> Tensor:
        return probe_like(torch.empty(8, self.state_dim + layout.inputs, dtype=torch.float64))

    def _completions(self) -> Completions:
        return {System: partial(with_modules, self._plan)}

    def _keep_setting(self, name: str, value: Any) -> None:
        self._plan = self._plan._replace(kinds=self._plan.kinds | {name: value})

    def _write_weights(self) -> None:
        maps = self.state.result.system.maps if self.state and self.state.result else ()
        for function, module in zip(maps, self._plan.kinds.values()):
            if isinstance(function, Neural) and isinstance(module, nn.Module) and trainable(module):
                write_weights(module, function.weights)

    def _completed(self, y: Tensor, u: Tensor, known: int) -> Iterator[Prediction]:
        inputs = u if u.shape[1] else None
        if not known:
            yield self.simulate(inputs, steps=len(y))
            return
        yield self.smooth(y[:known], None if inputs is None else u[:known])
        if known < len(y):
            yield self.forecast(y[:known], len(y) - known, inputs)

    def _label(self) -> str:
        return f"{STAGE_NAMES[self._running.search.progress.stage]} stage"

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        search = self._running.search
        of_stage = values[len(values) - search.progress.age :]
        return search.finished or (bool(of_stage) and super()._stalled(of_stage, least_gain))

    def _with_gaps(self, y: Any, u: Any) -> tuple[Any, Any, list[Any]]:
        y, u = paired(y, u)
        steps, (y, u) = self._steps_of(y, u), self._numbers(y, u)
        return with_gaps(y, steps), with_gaps(u, steps), steps

    def _read(self, y: Any, u: Any) -> tuple[Sequences, list[Any]]:
        """With their gaps, and for each sequence the steps of the given rows."""
        y, u, steps = self._with_gaps(y, u)
        return self._format.read(y, u), steps

    def _fitted(self) -> Fitted:
        return self._state.result or self._untrained()

    @property
    def _state(self) -> State:
        return super()._fitted()

    @property
    def _format(self) -> Format:
        return self._state.format

    @property
    def _running(self) -> Trainer:
        assert self._trainer is not None, "EM steps come between begin() and end()"
        return self._trainer


def _one_sequence(y: Tensor, u: Tensor) -> Sequences:
    return Sequences(y, u, [len(y)])


def _attached(checked: Tensor, given: Any) -> Tensor:
    """The checked values, still in the autograd graph of the given ones."""
    return (
        off_apple(given).reshape(checked.shape) if isinstance(given, Tensor) else checked
    ).double()
