"""The exceptions that dnsgp raises."""


class Error(Exception):
    """Base class of every error that dnsgp raises."""


class InputError(Error, ValueError):
    """An argument or a file breaks a rule. The message gives the rule and the remedy."""


class AccuracyError(Error):
    """The tolerance could not be kept. The message says what was reached."""


class TooLargeError(Error, MemoryError):
    """The job would not fit in memory, or would never finish, and was not started."""


class StoreError(Error):
    """A store or a saved model is damaged, foreign, unreachable or cannot be written."""
