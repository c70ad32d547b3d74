"""Covariates, offsets and strata to arrays, the same way for the data fitted and for new data."""

import warnings
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from bayesfrail._types import Array
from bayesfrail.data import columns
from bayesfrail.data.expressions import Expression, namespace
from bayesfrail.data.formula import Formula, variables
from bayesfrail.errors import DataError

MAX_COLUMNS = 500
MAX_CELLS = 500_000_000


@dataclass(frozen=True)
class Rows:
    """What the model needs to know of some subjects."""

    X: Array  # covariates by rows
    offset: Array
    stratum: Array
    index: pd.Index

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, chosen: Any) -> "Rows":
        return Rows(self.X[:, chosen], self.offset[chosen], self.stratum[chosen], self.index[chosen])


def groups(parts: tuple[Expression, ...], frame: pd.DataFrame) -> tuple[Array, pd.Index]:
    """Codes and labels of the combinations of one or more grouping terms."""
    if not parts:
        return np.zeros(len(frame), np.int64), pd.Index(["all"])
    coded = [columns.categories(part.evaluate(frame)) for part in parts]
    for part, (codes, _) in zip(parts, coded):
        if (codes < 0).any():
            columns.refuse(part, "is missing", frame.index, codes < 0, "Fill in or drop those rows.")
    if len(parts) == 1:
        return coded[0]
    seen, codes = np.unique(np.column_stack([codes for codes, _ in coded]), axis=0, return_inverse=True)
    labels = [", ".join(str(levels[code]) for code, (_, levels) in zip(row, coded)) for row in seen]
    return codes.ravel().astype(np.int64), pd.Index(labels)


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "iubfM"


class Design:
    """Learns levels and stateful transforms from the data fitted."""

    def __init__(self, formula: Formula, frame: pd.DataFrame) -> None:
        self._formula = formula
        self.variables = variables(formula.factors, frame.columns)
        self.inputs = variables([*formula.factors, *formula.strata, *formula.offset], frame.columns)
        named = set().union(*(factor.labels() for factor in formula.factors if factor.text.startswith("C(")))
        bare = {factor.column for factor in formula.factors}
        self.text = {name for name in frame.columns if _is_text(frame[name])}
        self.levels = {
            name: columns.categories(frame[name])[1]
            for name in self.variables
            if name in named or name in bare & self.text
        }
        for name in bare:
            if name is not None and frame[name].dtype.kind == "M":
                raise DataError(f"Column '{name}' holds dates. Turn it into a number, such as years since a start.")
        self.strata = groups(formula.strata, frame)[1]
        self._check_size(frame)
        self._spec: Any = None
        self.names = [str(term.factors[0].expr) for term in formula.terms]
        self._simple = not self.levels and None not in bare and all(len(term.factors) == 1 for term in formula.terms)
        self.rows = self.encode(frame)

    def _check_size(self, frame: pd.DataFrame) -> None:
        widths = {}
        for factor in self._formula.factors:
            used = [name for name in factor.variables(frame.columns) if name in self.levels]
            widths[factor.column or factor.text] = max([len(self.levels[name]) - 1 for name in used] + [factor.width()])
            for name in used:
                if len(self.levels[name]) == 1:
                    raise DataError(
                        f"Covariate '{name}' is constant: it is {self.levels[name][0]!r} in every row. Drop it."
                    )
        sizes = {
            str(term): np.prod([float(widths.get(f.expr, 1)) for f in term.factors]) for term in self._formula.terms
        }
        _check_columns(int(sum(sizes.values())), len(frame), max(sizes, key=sizes.__getitem__, default=""))

    def _matrix(self, frame: pd.DataFrame) -> Array:
        used = frame[self.variables].reset_index(drop=True)
        for name, levels in self.levels.items():
            codes = columns.match(levels, used[name])
            if (codes < 0).any():
                fault = f"has the level {columns.few(used[name][codes < 0].unique())}, unseen in the data fitted,"
                columns.refuse(name, fault, frame.index, codes < 0, f"The known levels are {columns.few(levels, 12)}.")
            used[name] = pd.Categorical.from_codes(codes, levels) if name in self.text else levels[codes]
        spec = self._spec or formulaic.ModelSpec(
            formulaic.SimpleFormula([*formulaic.Formula("1"), *self._formula.terms]), na_action="ignore", output="numpy"
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = spec.get_model_matrix(used, context=namespace())
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise DataError(f"Cannot work out the covariates: {error}") from error
        if self._spec is None:
            self._spec, self.names = matrix.model_spec, list(matrix.model_spec.column_names[1:])
            _check_columns(len(self.names), len(frame), self.names[-1])
        return np.ascontiguousarray(np.asarray(matrix, float).T[1:])

    def encode(self, frame: pd.DataFrame) -> Rows:
        """``frame`` has plain columns and no missing values."""
        if self._simple:
            X = np.array([columns.numbers(frame[name], name) for name in self.names]).reshape(
                len(self.names), len(frame)
            )
        else:
            X = self._matrix(frame)
        offsets = [columns.numbers(part.evaluate(frame), part) for part in self._formula.offset]
        for name, values in zip([*self.names, *self._formula.offset], [*X, *offsets]):
            if not np.isfinite(values).all():
                remedy = "Correct or drop those rows, or change the transformation."
                columns.refuse(name, "is infinite or undefined", frame.index, ~np.isfinite(values), remedy)
        codes, labels = groups(self._formula.strata, frame)
        stratum = columns.match(self.strata, labels)[codes]
        if (stratum < 0).any():
            name, unseen = ", ".join(map(str, self._formula.strata)), columns.few(labels.difference(self.strata))
            remedy = f"The known strata are {columns.few(self.strata, 12)}."
            columns.refuse(
                name, f"has the stratum {unseen}, unseen in the data fitted,", frame.index, stratum < 0, remedy
            )
        return Rows(X, sum(offsets, np.zeros(len(frame))), stratum.astype(np.int64), frame.index)

    def encode_new(self, data: Any) -> Rows:
        """Check and encode new data, in which nothing may be missing."""
        source = columns.as_frame(data)
        if not len(source):
            raise DataError("newdata has no rows.")
        frame = pd.DataFrame(index=source.index)
        for name in self.inputs:
            column = columns.plain(columns.find_column(source, name, "new data"), as_labels=name in self.text)
            if column.hasnans:
                columns.refuse(
                    name, "is missing", source.index, column.isna(), "Fill in or drop those rows of newdata."
                )
            numeric = name not in self.text and name not in self.levels and _is_text(column)
            frame[name] = columns.numbers(column, name) if numeric else column.array
        return self.encode(frame)


def _check_columns(width: int, height: int, widest: str) -> None:
    if width > MAX_COLUMNS or width * height > MAX_CELLS:
        raise DataError(
            f"The covariates would make {width:,} columns of {height:,} rows; the limit is {MAX_COLUMNS} columns and "
            f"{MAX_CELLS:,} cells. The widest term is '{widest}': if it identifies groups, "
            "put it in cluster() or strata()."
        )


def check_rank(rows: Rows, names: list[str]) -> None:
    """Refuse a covariate that the baselines and the covariates before it determine."""
    if not names:
        return
    X, counts = rows.X, np.bincount(rows.stratum)
    for name, x in zip(names, X):
        if np.ptp(x) <= 1e-14 * abs(x[0]):
            raise DataError(f"Covariate '{name}' is constant: it is {x[0]:g} in every row. Drop it from the formula.")
    centred = X - X.mean(axis=1, keepdims=True)
    centred /= np.sqrt(np.einsum("ij,ij->i", centred, centred))[:, None]
    if len(counts) > 1:
        centred -= np.array([(np.bincount(rows.stratum, x) / np.maximum(counts, 1))[rows.stratum] for x in centred])
    if np.linalg.eigvalsh(centred @ centred.T)[0] > 1e-8:
        return
    R = np.zeros((len(names), len(names)))
    R[: X.shape[1]] = np.linalg.qr(centred.T, mode="r")
    for k in np.flatnonzero(np.abs(np.diag(R)) < 1e-6)[:1]:
        shares = np.abs(np.linalg.solve(R[:k, :k], R[:k, k]))
        others = [repr(names[j]) for j in np.flatnonzero(shares > 1e-4)] or ["the strata"]
        raise DataError(
            f"Covariate '{names[k]}' is collinear with {', '.join(others)}. Drop one of them from the formula."
        )
