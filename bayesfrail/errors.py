"""The package's errors and warnings, and the checks of plain arguments."""

import difflib
import numbers
import os
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """The data cannot be used as they are. The message names the column, the rows and the remedy."""


class DataWarning(UserWarning):
    """The data were used with a reservation: rows were dropped, say, or they cannot answer the question asked."""


class ConvergenceWarning(UserWarning):
    """An estimate should not be trusted. The message says why."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the user's line however deep the call."""
    import inspect

    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(name: Any, known: Iterable[Any]) -> str:
    """A sentence offering the known name nearest to ``name``, or nothing."""
    folded = {str(k).strip().casefold(): k for k in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.6)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def choose(option: str, value: Any, valid: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``valid``; otherwise raise an error that lists them."""
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        raise ValueError(
            f"Unknown {option} {value!r}. Choose from {', '.join(map(repr, valid))}.{suggest(value, valid)}"
        )
    return value


def check_fraction(option: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{option} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_count(option: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
