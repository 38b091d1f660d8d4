"""What torchem raises and warns with when the cause lies in the user's input."""


class TorchemError(ValueError):
    """Bad data, a bad setting or a bad file. The message names the cause and the cure."""


class TorchemWarning(UserWarning):
    """The work goes on, but the result may not be what the user meant."""
