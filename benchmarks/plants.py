"""Simulated plants, on which the defaults of `LatentDynamics` were chosen."""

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
    return torch.tensor(outputs, dtype=torch.float64) + noise * torch.randn(len(u)), u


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
