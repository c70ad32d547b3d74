"""The answers that average over the subjects fitted."""

import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail.results import cohort
from bayesfrail.results.answers import Answers


class Standardising(Answers):
    """Mean curves, and contrasts between them."""

    def adjusted_survival(
        self, times: ArrayLike, by: str | None = None, *, standardize: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """The marginal survival curve averaged over the subjects, each with the covariates of its first row.

        Parameters
        ----------
        times : float or array_like
            At which to give the curve.
        by : str, optional
            A column, for a curve for each of its values.
        standardize : bool
            If the model uses the column ``by``, each curve sets every row to that value, so that the curves differ in
            nothing else. Otherwise, or if this is false, each averages over the group's own rows.
        level : float
            Of the intervals.

        Returns
        -------
        pandas.DataFrame
            The column ``by``, then ``time, estimate, lower, upper``.
        """
        return cohort.adjusted_survival(self._answering(conditional=False), times, by, standardize, level)
