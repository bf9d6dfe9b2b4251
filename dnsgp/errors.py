"""The exceptions that dnsgp raises, and its warnings."""

import sys
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn the user, also from a task: an ordinary warning would stay in its worker's process."""
    forward = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    forward(message, category, stacklevel=2)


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
