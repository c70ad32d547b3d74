"""The package's errors and warnings, and the checks of plain arguments."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable

from bayesfrail._runtime import warning_filters

_MIN_SIMILARITY = 0.6  # of a name worth suggesting, on difflib's scale from 0 to 1


class DataError(ValueError):
    """The data cannot be used as they are. The message names the column, the rows and the remedy.

    It is a ``ValueError``.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> try:
    ...     bf.kaplan_meier("Surv(tiem, status) ~ 1", {"time": [1, 2], "status": [1, 0]})
    ... except bf.DataError as error:
    ...     print(error)
    There is no column 'tiem' in the data. Did you mean 'time'? The columns are 'time', 'status'.
    """


class DataWarning(UserWarning):
    """The data were used with a reservation: rows were dropped, say, or they cannot answer the question asked.

    It is a ``UserWarning``. To make it an error, call ``warnings.simplefilter("error", DataWarning)``.
    """


class ConvergenceWarning(UserWarning):
    """An estimate should not be trusted. The message says why.

    It is a ``UserWarning``. A fit keeps the verdict in ``converged`` and the reason in ``message``.
    """


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the user's line however deep the call."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(warning_filters.PACKAGE_DIRECTORY):
        frame = frame.f_back
        level += 1
    with warning_filters.current_thread_filters():
        warnings.warn(message, category, stacklevel=level)


def spelling_suggestion(name: object, known: Iterable[object]) -> str:
    """Return `` Did you mean ...?`` with the known name nearest to ``name``, or ``""`` if none is close."""
    spellings = {str(candidate).strip().casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(str(name).casefold(), spellings, n=1, cutoff=_MIN_SIMILARITY)
    return f" Did you mean {spellings[matches[0]]!r}?" if matches else ""


def check_choice(option: str, value: object, valid: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``valid``; otherwise raise an error that lists them."""
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        listed = ", ".join(map(repr, valid))
        raise ValueError(f"Unknown {option} {value!r}. Choose from {listed}.{spelling_suggestion(value, valid)}")
    return value


def check_fraction(option: str, value: object) -> float:
    """Return ``value`` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{option} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_count(option: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an int, if it is an integer of at least ``minimum``. True and False are not counts."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{option} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
