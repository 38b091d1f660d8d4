"""The metrics, answers and figures of a `SwitchingAR` run."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchem.core.distributions import Normal
from torchem.core.prediction import RegimePrediction
from torchem.data.arrays import as_targets
from torchem.data.dataset import SeriesDataset
from torchem.data.frames import placeholders
from torchem.data.rows import Rows
from torchem.report.canvas import COLOURS, GREY, Array, Canvas, Picture, array
from torchem.report.findings import Report
from torchem.report.page import Section, crossed, number, per_target
from torchem.switching.inference import Regimes
from torchem.switching.model import SwitchingAR

_CLEAR, _EMPTY = 0.9, 0.01
_MOST_ROWS, _LEAST_SHOWN = 600, 0.005


class SwitchingReport(Report):
    model: SwitchingAR

    def __init__(self, model: SwitchingAR, dataset: SeriesDataset) -> None:
        """Every row is predicted from those before it, and then segmented."""
        self._first_track = dataset.train.y[: dataset.train_lengths[0]]
        train, rows, self._regimes = _predicted(model, dataset.train, dataset.train_lengths)
        scored, test = replace(dataset, train=rows), None
        if dataset.test is not None:
            test, rows, regimes = _predicted(model, dataset.test, dataset.test_lengths)
            scored = replace(scored, test=rows)
            self._regimes += regimes
        shares = train.probs.mean(0)
        super().__init__(
            model,
            scored,
            train,
            test,
            R=model.R.diagonal().tolist(),
            trace_Q=float(shares @ model.Q.diagonal(dim1=1, dim2=2).sum(1)),
            classes=model.classes,
            order=model.order,
            class_shares=shares.tolist(),
            d=model.d.tolist(),
            M=model.M.tolist(),
        )

    def overview(self) -> str:
        return f"An autoregression with {self.model.classes} classes, trained by EM"

    def sections(self) -> list[Section | None]:
        noise = "The track is taken as exact. If it is not, train with model.noise=gaussian."
        if self.model.R.any():
            sizes = per_target(self.dataset, self.model.R.diagonal().sqrt())
            noise = f"The observation noise has a standard deviation of {sizes}."
        return [
            self.convergence(),
            self._classes(),
            None if self.model.comparison.empty else self._choice(),
            self.accuracy(),
            Section("How noisy is the data?", noise),
            self.intervals(["They are for one step ahead."]),
        ]

    def _classes(self) -> Section:
        model, shares = self.model, self.metrics["class_shares"]
        clear = (torch.cat([part.probs for part in self._regimes]).amax(1) > _CLEAR).double().mean()
        used = sum(share >= _EMPTY for share in shares)
        names = [f"{index}: {name}" for index, name in enumerate(model.class_names or [])]
        return Section(
            "Which regimes does it find?",
            f"{used} of the {model.classes} classes are in use, and {clear:.0%} of the rows belong "
            f"to one with a probability above {_CLEAR}.",
            [] if used == model.classes else ["Fewer classes would do as well."],
            {
                "Class": names or range(len(shares)),
                "Share of rows": [f"{share:.0%}" for share in shares],
                "Mean duration in rows": [
                    1 / (1 - stays) if stays < 1 else "infinite"
                    for stays in model.M.diagonal().tolist()
                ],
                "Offset d": _listed(model.d),
                "Standard deviation of a step": _listed(model.Q.diagonal(dim1=1, dim2=2).sqrt()),
            },
            [
                _draw_segmentation(self._first_track, self._regimes[0], self.dataset.target_names),
                _draw_transitions(array(model.M)),
            ],
            needs_attention=used < model.classes,
        )

    def _choice(self) -> Section:
        tried = self.model.comparison
        gaps = (tried.bic - tried.bic.min()).map("{:,.0f}".format, na_action="ignore")
        return Section(
            "How many classes, and which order?",
            f"{self.model.classes} classes of order {self.model.order}.",
            [
                "Each cell is the Bayesian information criterion, less that of the best. A gap "
                "under 10 says little. Real regimes are seldom exact autoregressions, so on a long "
                "track it tends to ask for more classes than you would name."
            ],
            crossed(tried.classes, tried.order, gaps, "Order {}".format),
        )


def _listed(rows: Tensor) -> list[str]:
    return [", ".join(map(number, row)) for row in rows.tolist()]


def _predicted(
    model: SwitchingAR, rows: Rows, lengths: list[int]
) -> tuple[RegimePrediction, Rows, list[Regimes]]:
    """The predictions, the rows without the targets that only start a track, and the regimes."""
    tracks, y = list(rows.y.split(lengths)), rows.y.clone()
    for track in y.split(lengths):
        track[: model.A.shape[1]] = torch.nan
    moments = (model._inference.one_step(model._new_track(track)) for track in tracks)
    predictive = Normal(*map(torch.cat, zip(*moments, strict=True)))
    regimes = model.smooth(tracks)
    probs = torch.cat([part.probs for part in regimes])
    prediction = RegimePrediction(predictive, model._layout, probs, model.class_names)
    return prediction, rows._replace(y=y), regimes


def main_picture(model: SwitchingAR, z: Any, labels: Any = None) -> Picture:
    """For `plot`."""
    track = as_targets(model._outputs(z))
    names = model.schema.targets if model.schema else placeholders(track[0].numel(), "z")
    return _draw_segmentation(track, model.smooth(z), names)


def _draw_segmentation(track: Tensor, regimes: Regimes, target_names: list[str]) -> Picture:
    probs, mean, observed = (
        array(part).reshape(len(track), -1)[:_MOST_ROWS]
        for part in (regimes.probs, regimes.mean, track)
    )
    canvas = Canvas(panel_height=2.3)
    colours = [COLOURS[index % len(COLOURS)] for index in range(probs.shape[1])]
    rows = np.arange(1, len(probs) + 1)
    for column, name in enumerate(canvas.first(target_names, "targets")):
        panel = canvas.panel(name)
        panel.plot(rows, observed[:, column], color=GREY, linewidth=0.5, label="observed")
        for index, colour in enumerate(colours):
            members = probs.argmax(1) == index
            panel.scatter(
                rows[members], mean[members, column], 8, color=colour, label=f"class {index}"
            )
        panel.set_xlim(0.5, len(rows) + 0.5)
    panel = canvas.panel("Class probabilities", "row")
    panel.stackplot(rows, probs.T, colors=colours, step="mid")
    panel.set(xlim=(0.5, len(rows) + 0.5), ylim=(0, 1))
    caption = f"The first {len(rows):,} training rows, coloured by their most probable class."
    return canvas.picture("segmentation", caption)


def _draw_transitions(M: Array) -> Picture:
    side = 3.5 + 0.35 * len(M)
    canvas = Canvas(width=side, panel_height=side - 0.4)
    panel = canvas.panel("Transitions from one row to the next", "to class", "from class")
    # The square root keeps the rare changes of class in sight beside the diagonal.
    panel.imshow(M**0.5, cmap="Blues", vmin=0, vmax=1)
    panel.set(xticks=range(len(M)), yticks=range(len(M)))
    for source, target in np.argwhere(M >= _LEAST_SHOWN):
        chance = M[source, target]
        colour = "white" if chance > 0.4 else "black"
        panel.text(target, source, f"{chance:.2f}", c=colour, ha="center", va="center", fontsize=9)
    return canvas.picture("transitions", f"Transitions rarer than {_LEAST_SHOWN} have no number.")
