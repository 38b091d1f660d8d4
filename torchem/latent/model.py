"""`LatentDynamics`: a dynamical system with a hidden state, learned from its inputs and outputs."""

import os
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchem.core import storage
from torchem.core.arguments import count, flag
from torchem.core.arrays import as_inputs
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL
from torchem.core.laws import Normal
from torchem.core.prediction import Layout, Prediction, SmoothedStates
from torchem.core.sequences import is_several
from torchem.errors import TorchemError
from torchem.latent import settings
from torchem.latent.e_step import smooth
from torchem.latent.maps.basis import Basis
from torchem.latent.training import MOST_STATES, LatentEM

Kind = str | nn.Module | Callable[[Tensor], Tensor]


class LatentDynamics(LatentEM):
    """x' = f(x, u) + N(0, Q) and y = g(x, u) + N(0, R), with the first x from N(mu, Pi).

    Args:
        state_dim: The size of the hidden state x.
        dynamics, observation: f and g. "linear" is A x + B u + b, or C x + D u + d; "rbf" adds
            kernels; "fixed" keeps the given matrices. A module or a function takes a batch of
            rows (x, u), and its trainable weights are learned.
        kernels: How many, for each "rbf" map. By default ten for each dimension, up to 40.
        refine: Whether a nonlinear system is also fitted to the error of its free runs.
        structure: How each parameter is learned, such as `{"A": "diagonal", "R": "fixed"}`.
        values: Starting values of A, B, b, C, D, d, Q, R, mu and Pi, in the data's units.
    """

    def __init__(
        self,
        state_dim: int = 2,
        dynamics: Kind = "rbf",
        observation: Kind = "linear",
        *,
        kernels: int | None = None,
        refine: bool = True,
        structure: Mapping[str, str] | None = None,
        **values: Any,
    ) -> None:
        super().__init__()
        self.state_dim = count("state_dim", state_dim, MOST_STATES)
        chosen = zip(settings.PARTS, (dynamics, observation), strict=True)
        kinds = {which: settings.kind_of(which, value) for which, value in chosen}
        given, self._chosen_structure = settings.given_values(values), dict(structure or {})
        self._plan = settings.Plan(
            self.state_dim,
            kinds,
            None if kernels is None else count("kernels", kernels, 500),
            flag("refine", refine),
            settings.full_structure(self._chosen_structure, kinds, given),
            given,
        )
        modules = [kind for kind in kinds.values() if isinstance(kind, nn.Module)]
        #: The user's module, or a container of the two.
        self.network = nn.Sequential(*modules) if len(modules) == 2 else next(iter(modules), None)
        #: Plain values of the user's own, saved with the model.
        self.metadata: dict[str, Any] = {}

    def fit(
        self,
        y: Any,
        u: Any = None,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        progress: bool = True,
    ) -> Self:
        """A list of arrays is several sequences. NaN marks a missing output or input."""
        self._fit((y,) if u is None else (y, u), max_iter, tol, progress)
        return self

    @torch.inference_mode(False)
    def smooth(self, y: Any, u: Any = None) -> Any:
        """The outputs and states given all of y, which fills its gaps. A list gives a list."""
        result = self._fitted()
        rows, fits = self._format.read(y, u), []
        for span in rows.spans:
            found = smooth(result.for_new_rows, result.logs(rows.take([span])))
            outputs, states = found.forward.seen.of(found.states), found.states
            hidden = states.mean, states.variance.sqrt(), found.log_likelihood
            fits.append(
                SmoothedStates(Normal(outputs.mean, outputs.variance), self._layout, *hidden)
            )
        return fits if is_several(y) else fits[0]

    @torch.inference_mode(False)
    def simulate(self, u: Any = None, warmup: Any = None, steps: int | None = None) -> Prediction:
        """A free run over every row of u, or for `steps` rows. `warmup` is its first outputs."""
        known, inputs = self._run_of(u, warmup, steps, after_warmup=False)
        return Prediction(Normal(*self._fitted().free_run(known, inputs)), self._layout)

    @torch.inference_mode(False)
    def forecast(self, y: Any, steps: int | None = None, u: Any = None) -> Prediction:
        """The rows that follow y. u holds the inputs of y's rows and of those to come."""
        known, inputs = self._run_of(u, y, steps, after_warmup=True)
        mean, variance = self._fitted().free_run(known, inputs)
        return Prediction(Normal(mean[len(known) :], variance[len(known) :]), self._layout)

    @torch.inference_mode(False)
    def sample(
        self,
        steps: int | None = None,
        u: Any = None,
        warmup: Any = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Random outputs for the rows after any `warmup`. `draws` adds a first axis."""
        known, inputs = self._run_of(u, warmup, steps, after_warmup=True)
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        number = 1 if draws is None else count("draws", draws)
        found = torch.stack(
            [*map(self._layout.shown, self._fitted().draws(known, inputs, number, generator))]
        )
        return found[0] if draws is None else found

    def _run_of(
        self, u: Any, warmup: Any, steps: int | None, after_warmup: bool
    ) -> tuple[Tensor, Tensor]:
        """The known outputs, and the inputs of all the rows."""
        self._fitted()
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
        return known, inputs

    def f(self, x: Any, u: Any = None) -> Tensor:
        """The learned dynamics at these states and inputs."""
        return self._fitted().for_new_rows.f(self._points(x, u)).to(self._format.dtype)

    def g(self, x: Any, u: Any = None) -> Tensor:
        """The learned outputs at these states and inputs."""
        return self._layout.shown(self._fitted().for_new_rows.g(self._points(x, u)))

    def _points(self, x: Any, u: Any) -> Tensor:
        states, device = as_inputs(x).double(), self._fitted().bounds.device
        if states[0].numel() != self.state_dim:
            raise TorchemError(f"x has {states[0].numel()} columns; the state, {self.state_dim}.")
        parts = states.reshape(len(states), -1), self._format.read_u(u, len(states))
        return torch.cat([part.to(device) for part in parts], 1)

    @property
    def chosen_stage(self) -> str:
        """The stage whose system was kept: "linear", "nonlinear" or "refined"."""
        return self._fitted().kind

    def __getattr__(self, name: str) -> Tensor:
        """The parameters, by their names. Of an RBF map they are the linear part."""
        if name not in settings.STRUCTURES:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        system = self._fitted().system
        for (which, names), function in zip(settings.PARTS.items(), system[:2], strict=True):
            if name in names:
                if not isinstance(function, Basis):
                    raise TorchemError(f"The {which} map is a module, so there is no {name}.")
                slopes, offset = function.slope, function.offset
                parts = slopes[:, : self.state_dim], slopes[:, self.state_dim :], offset
                return parts[names.index(name)].to(self._format.dtype, copy=True)
        return getattr(system, name).to(self._format.dtype, copy=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        self._fitted()
        storage.save(self, path)

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments. "network" stands for a module."""
        plan = self._plan
        kinds = {
            which: kind if isinstance(kind, str) else "network"
            for which, kind in plan.kinds.items()
        }
        chosen = {"state_dim": plan.states, "kernels": plan.kernels, "refine": plan.refine}
        return chosen | kinds | plan.given | {"structure": dict(self._chosen_structure)}

    @classmethod
    def _rebuilt(cls, network: Any, settings: dict[str, Any]) -> Self:
        own = [which for which in ("dynamics", "observation") if settings[which] == "network"]
        return cls(**settings | dict(zip(own, network if len(own) == 2 else [network])))

    @property
    def _layout(self) -> Layout:
        return Layout(self._format.shape, self._format.dtype)
