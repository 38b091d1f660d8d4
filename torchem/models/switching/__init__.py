"""Autoregressions that switch between classes: the parts of `SwitchingAR`."""
