"""Critical values, and the result of a test."""

import math
from dataclasses import dataclass, field

import pandas as pd
from scipy import special

from bayesfrail.errors import check_fraction

_NEGLIGIBLE_STATISTIC = 1e-7  # a smaller one counts as 0, where the boundary test's null distribution has an atom


@dataclass(frozen=True, repr=False)
class TestResult:
    """The result of a hypothesis test.

    Attributes
    ----------
    name : str
        Which test it is.
    statistic : float
        The test statistic, on the scale of a chi-squared variable.
    df : int
        Its degrees of freedom.
    pvalue : float
        The p-value: the probability of a statistic at least this large under the null hypothesis.
    table : DataFrame or None
        From ``logrank``, each group's size ``n`` with its ``observed`` and ``expected`` events.
    """

    __test__ = False  # not for pytest to collect

    name: str
    statistic: float
    df: int
    pvalue: float
    table: pd.DataFrame | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        line = f"{self.name}: statistic {self.statistic:.4g}, df {self.df}, p = {self.pvalue:.3g}"
        return line if self.table is None else f"{line}\n{self.table.round(2)}"


def normal_critical_value(level: float) -> float:
    """Return the two-sided standard normal critical value for a confidence ``level``."""
    return float(special.ndtri(0.5 + check_fraction("level", level) / 2))


def chi_squared_test(name: str, statistic: float, df: int, table: pd.DataFrame | None = None) -> TestResult:
    """Refer a statistic to the chi-squared distribution. With no degrees of freedom there is nothing to reject."""
    statistic = max(float(statistic), 0.0)
    pvalue = float(special.chdtrc(df, statistic)) if df else 1.0
    return TestResult(name, statistic, df, pvalue, table)


def boundary_test(name: str, statistic: float, df: int, n_on_boundary: int = 1) -> TestResult:
    """Test a null hypothesis that puts ``n_on_boundary`` of the ``df`` parameters on the boundary of their ranges.

    With one, the statistic's distribution is an equal mixture of chi-squared with ``df - 1`` and ``df`` degrees of
    freedom (Self and Liang 1987), where 0 degrees is an atom at 0. With several, each takes a degree away with
    probability one half, as it does if their estimates are independent.
    """
    statistic = 0.0 if statistic < _NEGLIGIBLE_STATISTIC else float(statistic)
    pvalue = 0.0
    for df_lost in range(n_on_boundary + 1):
        tail = special.chdtrc(df - df_lost, statistic) if df > df_lost else statistic == 0
        pvalue += math.comb(n_on_boundary, df_lost) / 2**n_on_boundary * float(tail)
    return TestResult(name, statistic, df, pvalue)
