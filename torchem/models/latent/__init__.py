"""Nonlinear dynamical systems with a hidden state: the parts of `LatentDynamics`."""
