"""The forms that the dynamics f and the observation g can take."""
