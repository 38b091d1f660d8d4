# Forecaster has nothing to set.
family: forecast
