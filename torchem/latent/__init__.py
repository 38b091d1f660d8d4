"""Dynamical systems with a hidden state: `LatentDynamics`."""
