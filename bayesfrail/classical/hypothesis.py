"""Critical values, and the result of a test."""

from dataclasses import dataclass, field

import pandas as pd
from scipy import special

from bayesfrail.errors import check_fraction


@dataclass(frozen=True, repr=False)
class TestResult:
    __test__ = False  # not for pytest to collect

    name: str
    statistic: float
    df: int
    pvalue: float
    table: pd.DataFrame | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        line = f"{self.name}: statistic {self.statistic:.4g}, df {self.df}, p = {self.pvalue:.3g}"
        return line if self.table is None else f"{line}\n{self.table}"


def critical(level: float) -> float:
    return float(special.ndtri(0.5 + check_fraction("level", level) / 2))


def chi_squared_test(name: str, statistic: float, df: int, table: pd.DataFrame | None = None) -> TestResult:
    statistic = max(float(statistic), 0.0)
    return TestResult(name, statistic, df, float(special.chdtrc(df, statistic)) if df else 1.0, table)


def boundary_test(name: str, statistic: float, df: int) -> TestResult:
    """For a null that puts one of the ``df`` parameters on the edge of its range."""
    statistic = 0.0 if statistic < 1e-7 else float(statistic)
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
    return TestResult(name, statistic, df, float(fewer + special.chdtrc(df, statistic)) / 2)
