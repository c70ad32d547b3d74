"""Opening a saved fit. This sits above both ``ml`` and ``bayes``, since a file may hold either kind of fit."""

import os
from typing import TYPE_CHECKING

from bayesfrail._runtime import progress_bar
from bayesfrail.errors import check_choice
from bayesfrail.pooling.api import combine
from bayesfrail.pooling.fit import PooledFit
from bayesfrail.results.saving import file
from bayesfrail.results.saving.contents import SavedFit

if TYPE_CHECKING:
    from bayesfrail.bayes.fit import BayesFit
    from bayesfrail.ml.fit import MLFit


def _restore(saved: SavedFit) -> "BayesFit | MLFit":
    if check_choice("kind of fit", saved.kind, ["ml", "bayes"]) == "ml":
        from bayesfrail.ml.fit import restore as restore_ml

        return restore_ml(saved)
    from bayesfrail.bayes.loading import restore_bayes_fit as restore_bayes

    return restore_bayes(saved)


@progress_bar.with_progress("Loading")
def load(path: str | os.PathLike[str]) -> "BayesFit | MLFit | PooledFit":
    """Load a fit that was saved by its ``save`` method, in this release or an earlier one.

    The file is not a pickle, and no code in it is run.

    Parameters
    ----------
    path : str or path-like
        The file to read. A leading ``~`` is the home folder.

    Returns
    -------
    BayesFit, MLFit or PooledFit
        The kind of fit that was saved. It predicts as the original did.

    Raises
    ------
    ValueError
        If the file is truncated or altered, is not a saved fit, or has a newer format than this release reads.

    Warns
    -----
    DataWarning
        If the release that saved the fit read its input in a way that has since been corrected.
    """
    try:
        saved = file.read(path)
        return combine(list(map(_restore, saved))) if isinstance(saved, list) else _restore(saved)
    except (FileNotFoundError, file.UnreadableFit):
        raise
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, OSError, RuntimeError) as error:
        raise file.UnreadableFit(f"{path} is damaged or has been altered, and was not loaded: {error}") from error
