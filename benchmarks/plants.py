"""Simulated plants, on which the defaults of `LatentDynamics` were chosen."""

import math
import random

import torch


def smooth_input(rows, pace):
    spectrum = torch.randn(rows // 2 + 1, dtype=torch.cdouble)
    wave = torch.fft.irfft(spectrum * (torch.arange(len(spectrum)) < rows / pace), rows)
    return (wave - wave.mean()) / wave.std()


def run(step, state, u, noise):
    outputs = []
    for value in u.tolist():
        output, state = step(value, *state)
        outputs.append(output)
    y = torch.tensor(outputs, dtype=torch.float64)
    return y + noise * torch.randn(y.shape), u


def tanks(rows):
    def step(u, upper, lower):
        flow, spill = 0.2 * upper**0.5, max(0, upper + 0.17 * u - 0.2 * upper**0.5 - 10)
        drained = lower + flow + spill / 2 - 0.2 * lower**0.5
        return lower, (min(10, max(0, upper + 0.17 * u - flow)), min(10, max(0, drained)))

    return run(step, (5, 5), (2.8 + smooth_input(rows, 60)).clamp(min=0), 0.03)


def spring(rows):
    def step(u, place, speed):
        speed += 0.3 * (u - 0.4 * speed - 0.5 * place - 0.3 * place**3)
        return place, (place + 0.3 * speed, speed)

    return run(step, (0, 0), 0.7 * smooth_input(rows, 15), 0.03)


def valve(rows):
    def step(u, place, speed):
        opening = max(-1, min(1, u)) * abs(u) ** 0.5
        speed += 0.4 * (opening - (0.15 + 0.1 * abs(u)) * speed - place)
        return place, (place + 0.4 * speed, speed + 0.01 * float(torch.randn(())))

    return run(step, (0, 0), torch.randn(rows // 16).double().repeat_interleave(16), 0.05)


def tanh(rows):
    def step(u, x):
        return x, (float(torch.tensor(2 * x).tanh() + 0.5 * u + 0.1 * torch.randn(())),)

    return run(step, (0.0,), torch.randn(rows).double(), 0.2)


def steps(rows, length):
    return torch.randn(rows // length + 1).double().repeat_interleave(length)[:rows]


def filters(rows):
    """A saturation between two resonant filters."""

    def step(u, a, b, c, d):
        middle = math.tanh(a) + 0.3 * max(a, 0)
        return c, (1.5 * a - 0.7 * b + 0.3 * u, a, 1.2 * c - 0.5 * d + 0.3 * middle, c)

    return run(step, (0, 0, 0, 0), smooth_input(rows, 5), 0.01)


def stage(rows):
    """A mass with dry friction, whose place is an integral."""

    def step(u, place, speed):
        speed += 0.05 * (u - speed - 0.4 * math.tanh(20 * speed))
        return place, (place + 0.02 * speed, speed)

    return run(step, (0, 0), smooth_input(rows, 50), 0.001)


def heater(rows):
    """Power is the square of the input, and comes 12 rows late."""

    def step(u, core, skin, *pipe):
        core += 0.1 * (pipe[0] ** 2 - core)
        return skin, (core, skin + 0.3 * (core - skin) + 0.01 * random.gauss(0, 1), *pipe[1:], u)

    return run(step, (4, 4, *[2] * 12), 2 + 0.5 * steps(rows, 7), 0.03)


def reactor(rows):
    def step(u, amount, heat):
        rate = 0.06 * amount * math.exp(heat / (1 + heat / 20))
        heat += 0.15 * (6 * rate - 1.3 * heat + 0.3 * u)
        return heat, (amount + 0.15 * (1 - amount - rate), heat)

    return run(step, (0.9, 0.5), 1 + 1.5 * steps(rows, 12).tanh(), 0.005)


def pendulum(rows):
    def step(u, angle, speed):
        speed += 0.2 * (u - 0.5 * speed - math.sin(angle))
        return math.sin(angle), (angle + 0.2 * speed, speed)

    return run(step, (0, 0), 0.3 * smooth_input(rows, 20), 0.02)


def mixer(rows):
    """Two inputs and two outputs, with a product between them."""

    def step(u, a, b, c):
        moved = 0.9 * a + 0.2 * u[0], 0.7 * b + 0.3 * u[1] + 0.1 * a * u[1], 0.8 * c + 0.2 * (a - b)
        return [a + b, c], moved

    return run(step, (0, 0, 0), torch.stack([steps(rows, 5), smooth_input(rows, 10)], 1), 0.05)


def disturbed(rows):
    """Linear, with strong disturbances."""

    def step(u, a, b, c):
        return a + c, (1.6 * a - 0.8 * b + 0.2 * u, a, 0.9 * c + 0.1 * u + random.gauss(0, 0.1))

    return run(step, (0, 0, 0), steps(rows, 3), 0.1)


ALL = tanks, spring, valve, tanh, filters, stage, heater, reactor, pendulum, mixer, disturbed


def records(plant, rows, seed=0):
    """The outputs and inputs of a training record, and of a test record."""
    torch.manual_seed(seed)
    random.seed(seed)
    return *plant(rows), *plant(rows)
