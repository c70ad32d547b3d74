"""``load``: above both engines, since a file may hold either kind of fit."""

import os
from typing import TYPE_CHECKING

from bayesfrail.errors import choose
from bayesfrail.results import storage

if TYPE_CHECKING:
    from bayesfrail.bayes.fit import BayesFit
    from bayesfrail.ml.fit import MLFit


def load(path: str | os.PathLike[str]) -> "BayesFit | MLFit":
    """Open a fit written by its ``save`` method. No code in the file is run.

    Raises
    ------
    ValueError
        If the file is truncated, is not a saved fit, or comes from a newer release.
    """
    try:
        model, record, arrays, groups = storage.read(path)
        if choose("kind of fit", record["kind"], ["ml", "bayes"]) == "ml":
            from bayesfrail.ml.fit import MLFit

            return MLFit._restore(model, record, arrays, groups)
        from bayesfrail.bayes.fit import BayesFit

        return BayesFit._restore(model, record, arrays, groups)
    except (FileNotFoundError, storage.UnreadableFit):
        raise
    except (ValueError, KeyError, TypeError, IndexError, OSError, RuntimeError) as error:
        raise storage.UnreadableFit(f"{path} is damaged or has been altered, and was not loaded: {error}") from error
