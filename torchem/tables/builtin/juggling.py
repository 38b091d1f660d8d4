"""A simulated juggling ball, after the study of North, Blake, Isard and Rittscher (2000)."""

import numpy as np

GRAVITY, FRAME_RATE = 9.81, 50
CLASSES = ("ballistic", "catch/throw", "carry")
#: Each class's mean acceleration in m/s², sideways and up, and the spread about it.
ACCELERATIONS, ROUGHNESS = np.array([[0, -GRAVITY], [-4.0, 21.0], [7.0, 4.0]]), 2.0
TRANSITIONS = np.array([[0.95, 0.05, 0.0], [0.12, 0.8, 0.08], [0.0, 0.15, 0.85]])


def simulate(rows: int, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Observed positions in metres, and the true classes."""
    random, classes = np.random.default_rng(seed), [0]
    while len(classes) < rows:
        classes.append(random.choice(len(CLASSES), p=TRANSITIONS[classes[-1]]))
    accelerations = ACCELERATIONS[classes] + random.normal(0, ROUGHNESS, (rows, 2))
    positions = accelerations.cumsum(0).cumsum(0) / FRAME_RATE**2
    return positions + random.normal(0, noise, (rows, 2)), np.array(classes)
