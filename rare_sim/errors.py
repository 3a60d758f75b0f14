"""The one error that a wrong spec raises."""


class SpecError(ValueError):
    """A spec, or an option that changes it, is wrong. The message names the place and remedy."""


class ModelFault(Exception):
    """A user's model went wrong as it ran. The message names the key, the state and the remedy."""
