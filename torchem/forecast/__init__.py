"""Forecasts from drifting weights on a level, a slope, seasonal waves, inputs and past values."""
