"""What a wrong or doubtful spec raises."""


class SpecError(ValueError):
    """A spec, or an option that changes it, is wrong. The message names the place and remedy."""


class SpecWarning(UserWarning):
    """A spec can run, but may not say what was meant. The message names the place and remedy."""


class ModelFault(Exception):
    """A user's model went wrong as it ran. The message names the key, the state and the remedy."""
