"""Opening a saved fit. This sits above both ``ml`` and ``bayes``, since a file may hold either kind of fit."""

import os
from typing import TYPE_CHECKING

from bayesfrail._runtime import progress_bar
from bayesfrail.errors import check_choice
from bayesfrail.results.saving import file

if TYPE_CHECKING:
    from bayesfrail.bayes.fit import BayesFit
    from bayesfrail.ml.fit import MLFit


@progress_bar.with_progress("Loading")
def load(path: str | os.PathLike[str]) -> "BayesFit | MLFit":
    """Open a fit that its ``save`` method wrote, in this release or an earlier one. No code in the file is run.

    Parameters
    ----------
    path : str or path-like
        The file. A leading ``~`` is the home folder.

    Returns
    -------
    BayesFit or MLFit

    Raises
    ------
    ValueError
        If the file is truncated or altered, is not a saved fit, or comes from a newer release.

    Warns
    -----
    DataWarning
        If the release that saved the fit read its input in a way that has since been corrected.
    """
    try:
        saved = file.read(path)
        if check_choice("kind of fit", saved.kind, ["ml", "bayes"]) == "ml":
            from bayesfrail.ml.fit import restore as restore_ml

            return restore_ml(saved)
        from bayesfrail.bayes.loading import restore_bayes_fit as restore_bayes

        return restore_bayes(saved)
    except (FileNotFoundError, file.UnreadableFit):
        raise
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, OSError, RuntimeError) as error:
        raise file.UnreadableFit(f"{path} is damaged or has been altered, and was not loaded: {error}") from error
