"""A recurrent network over a window of past rows.

The cells follow torch's equations, gate order and initialisation, but are written in plain
operations: torch's fused layers fall back to slow loops, or fail, under `vmap`.
"""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchem.core.arguments import choice, count, suggesting
from torchem.errors import TorchemError

_GATES = {"rnn": 1, "gru": 3, "lstm": 4}


@suggesting
class Recurrent(nn.Module):
    """Reads a window from its first row to its last, and predicts from the final hidden state.

    Args:
        inputs: Columns in each row of the window.
        outputs: Numbers predicted per window.
        hidden: The size of the hidden state.
        cell: rnn, gru or lstm.

    A batch shaped (batch, inputs) is read as windows of one row; with a single input column,
    (batch, window) is read as windows.
    """

    def __init__(self, inputs: int, outputs: int, hidden: int = 8, cell: str = "gru") -> None:
        super().__init__()
        self.inputs = count("inputs", inputs)
        self.outputs = count("outputs", outputs)
        self.hidden = count("hidden", hidden)
        self.cell = choice("cell", cell, _GATES)
        gates = _GATES[self.cell] * self.hidden
        self.from_input = nn.Linear(self.inputs, gates)
        # Outside the GRU a second bias would only duplicate the first.
        self.from_state = nn.Linear(self.hidden, gates, bias=self.cell == "gru")
        for weight in self.parameters():
            nn.init.uniform_(weight, -(self.hidden**-0.5), self.hidden**-0.5)
        self.readout = nn.Linear(self.hidden, self.outputs)

    def forward(self, x: Float[Tensor, "batch ..."]) -> Float[Tensor, "batch outputs"]:
        drives = self.from_input(self._windows(x))
        state = memory = drives.new_zeros(len(x), self.hidden)
        for drive in drives.unbind(1):
            feedback = self.from_state(state)
            if self.cell == "rnn":
                state = torch.tanh(drive + feedback)
            elif self.cell == "gru":
                state = _gru_step(drive, feedback, state)
            else:
                state, memory = _lstm_step(drive + feedback, memory)
        return self.readout(state)

    def _windows(self, x: Tensor) -> Float[Tensor, "batch window inputs"]:
        if x.ndim < 3 and self.inputs == 1:
            return x.reshape(len(x), -1, 1)
        if x.ndim not in (2, 3) or x.shape[-1] != self.inputs:
            raise TorchemError(
                f"The recurrent network takes (batch, window, {self.inputs}), not {tuple(x.shape)}."
            )
        return x if x.ndim == 3 else x[:, None]


def _gru_step(drive: Tensor, feedback: Tensor, state: Tensor) -> Tensor:
    sizes = [2 * state.shape[-1], state.shape[-1]]
    gate_drive, new_drive = drive.split(sizes, -1)
    gate_feedback, new_feedback = feedback.split(sizes, -1)
    reset, keep = torch.sigmoid(gate_drive + gate_feedback).chunk(2, -1)
    new = torch.tanh(new_drive + reset * new_feedback)
    return new + keep * (state - new)


def _lstm_step(gates: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
    admit, keep, new, emit = gates.chunk(4, -1)
    memory = keep.sigmoid() * memory + admit.sigmoid() * new.tanh()
    return emit.sigmoid() * memory.tanh(), memory
