"""`LatentDynamics`: a dynamical system with a hidden state, learned from its inputs and outputs."""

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
from torchem.data.panel import is_several, schema_of
from torchem.data.sequences import Format, Sequences, from_batches
from torchem.errors import TorchemError
from torchem.family.series import SeriesModel
from torchem.latent.e_step import Expectations, run_filter, smooth
from torchem.latent.fitted import Fitted
from torchem.latent.maps import Neural
from torchem.latent.online import FilterState, are_first
from torchem.latent.search import STAGE_NAMES
from torchem.latent.settings import PARTS, STRUCTURES, Kind, Plan
from torchem.latent.system import Data, System, parameter, with_modules
from torchem.latent.times import steps_ahead, steps_in_run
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
        if (state := self._state).online is not None:
            state.online = state.online.passed(self._read_arrays(y, u, self._format)[0])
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
        rows, steps = self._read(y, u)
        fits = []
        for span, given in zip(rows.spans, map(torch.from_numpy, steps), strict=True):
            smoothed = smooth(result.for_new_rows, result.data(rows.take([span])))
            outputs = smoothed.forward.outputs(smoothed.states).take(given)
            states = smoothed.states.take(given)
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
        if y is None and (online := self._state.online) is not None:
            inputs = self._inputs_of_run(u, steps, 0)
            given = steps_ahead(online.until, gaps.clock_in_index(u), len(inputs), self._grid)
            whole = torch.from_numpy(gaps.spread(inputs, given))
            mean, variance = online.free_run(self._fitted(), whole)
        else:
            data, known, given = self._run_of(u, y, steps, after_warmup=True)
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
        schema = self.schema
        if u is None and schema and is_frame(y) and (schema.inputs or schema.identifiers):
            sequences, total = self._read_table(y)
        else:
            sequences = self._read_arrays(y, u, self._format)
            total = len(sequences[0].y)
        if len(sequences) > 1 or is_several(y):
            raise TorchemError(
                "update filters one sequence, and takes no list or table of several."
            )
        online = self._online
        rows = online.unseen(sequences[0])
        steps = steps_ahead(online.until, rows.clock, len(rows.y), self._grid)
        outputs = torch.from_numpy(rows.y).to(online.y)
        predictive = Normal(outputs, outputs)
        if len(steps):
            whole, online = online.filtered(self._fitted(), Sequences.spread([rows], [steps]))
            predictive = Normal(whole.mean[steps], whole.variance[steps])
            self._state.online = online.passed(rows)
        learned = torch.from_numpy(are_first(steps) & ~np.isnan(rows.y).all(1))
        fit = OnlineFit(predictive, self._format.layout, outputs, learned.to(outputs.device))
        return self._named(placed([(fit, rows.places)], total))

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
        known = np.empty((0, self._format.outputs))
        if warmup is not None:
            known = self._format.read_y(self._outputs(warmup), "The known outputs").cpu().numpy()
        inputs = self._inputs_of_run(u, steps, after_warmup * len(known))
        if len(inputs) < len(known) + after_warmup:
            raise TorchemError(
                f"There are {len(known)} rows of known outputs and {len(inputs)} rows in all. u "
                "must hold the inputs of the known rows and then of those to come."
            )
        early, clock = gaps.clock_in_index(warmup), gaps.clock_in_index(u)
        given, places = steps_in_run(early, clock, len(known), inputs, self._grid)
        if after_warmup and len(known) and given.max() == places.max():
            raise TorchemError("u has no row after the last of the known outputs.")
        outputs = torch.from_numpy(gaps.spread(known, places))
        data = self._fitted().run_of(outputs, torch.from_numpy(gaps.spread(inputs, given)))
        return data, len(outputs), given

    def _inputs_of_run(self, u: Any, steps: int | None, earlier: int) -> np.ndarray:
        """Of that many earlier rows, and `steps` more."""
        if steps is None and u is None and not self._format.inputs:
            raise TorchemError("The model has no inputs, so say how many rows with steps=.")
        rows = None if steps is None else earlier + count("steps", steps)
        return self._format.read_u(self._inputs(u), rows).cpu().numpy()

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
        inputs = self._format.read_u(self._inputs(u), len(states))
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
        y, u = from_batches(batches)
        layout, home = self._format_of("y", y, u)
        rows = self._with_gaps(self._read_arrays(y, u, layout))[0].in_standard_order()
        trainer = Trainer(self._plan, self.state, rows.to(device or home), layout)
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

    def _fitted(self) -> Fitted:
        return self._state.result or self._untrained()

    @property
    def _state(self) -> State:
        return super()._fitted()

    @property
    def _running(self) -> Trainer:
        assert self._trainer is not None, "EM steps come between begin() and end()"
        return self._trainer


def _attached(checked: Tensor, given: Any) -> Tensor:
    """The checked values, still in the autograd graph of the given ones."""
    return (
        off_apple(given).reshape(checked.shape) if isinstance(given, Tensor) else checked
    ).double()
