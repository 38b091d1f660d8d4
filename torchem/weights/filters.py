"""From a network's posterior to its predictions. `predict`, `posterior` and `export` come here."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from torchem.core.atomic import forked
from torchem.core.distributions import Predictive
from torchem.data.trees import Inputs
from torchem.weights.choice import method_of
from torchem.weights.linearised import GaussianOutputs, Linearised
from torchem.weights.online.blend import RIDGE
from torchem.weights.specification import Specification
from torchem.weights.state import State


class Filters:
    """The model's own filter, followed by its restarted one if that has a share."""

    def __init__(self, spec: Specification, state: State, lasting: bool = False) -> None:
        """`lasting` ones stay as they are when the model learns on."""
        self.spec, self.state, self._lasting = spec, forked(state) if lasting else state, lasting
        restarted = state.restarted if spec.gates_outliers else None
        self._states, self._sums = [self.state], restarted.sums if restarted else None
        if restarted and restarted.sums[0].max() > 0:
            self._states.append(replace(restarted.state, flat=state.flat))

    @cached_property
    def _linearised(self) -> list[Linearised]:
        method = method_of(self.state.covariance_form)
        return [method.linearised(self.spec, state, self._lasting) for state in self._states]

    def outputs(
        self, x: Inputs, times: Tensor | None, tracks: bool = False
    ) -> list[GaussianOutputs]:
        return [at(x, times, tracks) for at in self._linearised]

    def predictive(self, outputs: Sequence[GaussianOutputs], certain: bool = False) -> Predictive:
        """With `certain`, as if the weights were known."""
        states = map(_without_optimism, self._states) if certain else self._states
        first, *others = (
            self.spec.predictive(state, one.f, one.V * (not certain), one.noise())
            for state, one in zip(states, outputs, strict=True)
        )
        if not others:
            return first
        assert self._sums is not None
        sums, other = self._sums.to(first.mean), others[0]
        apart, ratio = other.mean - first.mean, other.variance / first.variance
        is_sound = (apart + ratio).isfinite()
        share = (sums[0] / (sums[1] + RIDGE)).clamp(0, 1)
        mean = first.mean + share * apart.where(is_sound, 0)
        variance = first.variance * ratio.where(is_sound, 1) ** share
        return self.state.calibration.predictive(mean, variance)


def _without_optimism(state: State) -> State:
    """A factor that comes without tails of its own allows for the model's error, not for noise."""
    if state.calibration.degrees is not None:
        return state
    return replace(state, calibration=state.calibration._replace(scale=None))
