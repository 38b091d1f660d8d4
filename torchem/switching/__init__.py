"""Autoregressions that switch between classes: `SwitchingAR`."""
