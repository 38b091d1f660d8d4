"""The drifting series of the online benchmark. Each is learned up to `start`, then followed."""

from typing import NamedTuple

import pandas as pd
import public_data
import torch

from torchem.data.builtin import sequential


class Stream(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    times: torch.Tensor | None
    start: int
    hidden: int = 10
    cold: bool = False

    def part(self, rows):
        return self.x[rows], self.y[rows], None if self.times is None else self.times[rows]


def halved(table, inputs, target, times=None):
    x, y = (torch.tensor(table[names].to_numpy(float)) for names in (inputs, [target]))
    return Stream(x, y, times, len(table) // 2)


def air_quality():
    table = pd.read_csv(public_data.path("air_quality.csv"))
    inputs = [name for name in table if name.startswith("PT08")] + ["T", "RH", "AH"]
    return halved(table.dropna(subset=[*inputs, "NO2(GT)"]), inputs, "NO2(GT)")


def bike_day():
    inputs = [
        "season",
        "holiday",
        "weekday",
        "workingday",
        "weathersit",
        "temp",
        "hum",
        "windspeed",
    ]
    return halved(pd.read_csv(public_data.path("bike_day.csv")), inputs, "cnt")


def ftse_options():
    """A call's price over its strike, from the index over the strike and the days left."""
    table = pd.read_csv(public_data.path("ftse_options.csv")).sort_values(["day_serial", "strike"])
    table = table.assign(
        moneyness=table.ftse / table.strike,
        left=table.day_serial.max() - table.day_serial,
        price=table.call / table.strike,
    )
    days = torch.tensor(table.day_serial.to_numpy(float))
    return halved(table, ["moneyness", "left"], "price", days)._replace(start=len(table) // 10 * 5)


def paper(seed=0):
    source = sequential(seed=seed)
    return Stream(torch.tensor(source.x), torch.tensor(source.y), None, 100, 20, cold=True)


STREAMS = {make.__name__: make for make in (air_quality, bike_day, ftse_options, paper)}
