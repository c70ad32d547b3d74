"""The one checked path from a formula and a table to survival data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfrail._types import TableLike
from bayesfrail.data import cleaning, ties
from bayesfrail.data.knots import KnotPlacer
from bayesfrail.data.response import Response, read_response, read_times
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.ties import TieResolver, merge_tied_times
from bayesfrail.data.weights import Weights, WeightsArgument, read_weights
from bayesfrail.errors import DataError, warn
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.parser import Formula, parse_formula, required_columns
from bayesfrail.io import columns
from bayesfrail.terms.ancillary import MultiPredictorDesign
from bayesfrail.terms.design import Design
from bayesfrail.terms.factors import Grouping


def prepare_single_event(
    text: str,
    data: TableLike,
    *,
    weights: WeightsArgument = None,
    sampling_weights: WeightsArgument = None,
    subject: str | None = None,
    covariates: bool = True,
) -> SurvivalData:
    """Check a table against a formula, and encode it. The options are those of ``fitfrail``.

    With ``covariates=False`` the right side only names groups: it is not encoded, and rows count as independent.
    """
    (checked,) = prepare_each_formula([text], data, weights, sampling_weights, subject, covariates)
    return checked


def _clean(
    texts: Sequence[str], source: pd.DataFrame, reserved: list[object], subject: str | None, covariates: bool
) -> Iterator[tuple[Formula, pd.DataFrame]]:
    """Each formula with its columns. A ``.`` in one stands for none of the others' responses."""
    if len(texts) > 1:
        reserved = reserved + [
            name for text in texts for name in required_columns(parse_formula(text).response.values(), source.columns)
        ]
    for text in texts:
        formula = cleaning.read_formula(text, source, reserved)
        frame = cleaning.clean_columns(formula, source, covariates)
        if subject is not None and subject not in frame:
            frame = columns.frame_from_columns(
                dict(frame.items()) | {subject: cleaning.clean_labels(source, subject)}, frame.index
            )
        yield formula, frame


def prepare_each_formula(
    texts: Sequence[str],
    data: TableLike,
    weights: WeightsArgument,
    sampling_weights: WeightsArgument,
    subject: str | None,
    covariates: bool,
) -> list[SurvivalData]:
    """As ``prepare``, for formulas that have the same ``cluster()``, on the rows that are complete for them all."""
    for text in texts:
        parse_formula(text)  # before the data, since arguments in the wrong order are the likelier mistake
    source = columns.as_frame(data)
    if not len(source):
        raise DataError("The data are empty: there are no rows to analyse. Check the filter or file that made them.")
    if weights is not None and sampling_weights is not None:
        raise ValueError("Give weights= for counts or sampling_weights= for a survey or propensities, but not both.")
    if not isinstance(subject, str | None):
        raise TypeError(f"subject must be the name of a column, not {type(subject).__name__}.")
    cleaned = list(_clean(texts, source, [weights, sampling_weights, subject], subject, covariates))
    missing = {name: gone for formula, frame in cleaned for name, gone in cleaning.find_missing(formula, frame).items()}

    sampled = sampling_weights is not None
    given = sampling_weights if sampled else weights
    name = "sampling_weights" if sampled else "weights"
    name = given if isinstance(given, str) else name
    (formula, frame), *_ = cleaned
    cluster = None
    if formula.cluster and given is not None:
        cluster = evaluate(formula.cluster[0], frame, formula.arithmetic)
    values = read_weights(given, name, source, cluster)
    missing[name] = missing.get(name, False) | np.isnan(values)
    keep, n_dropped = cleaning.find_usable_rows(missing, values > 0)
    source = source.copy(deep=False) if keep.all() else source[keep]
    row_weights = Weights(values[keep], "sampling", name) if sampled else Weights.from_counts(values[keep], name)

    prepared = []
    for formula, whole in cleaned:
        frame = whole if keep.all() else whole[keep]
        times, clock = merge_tied_times(read_times(formula, frame), ties.float32_rounding_error(formula, frame, source))
        outcome = read_response(formula, frame, times)
        checked = encode_clean_data(formula, frame, outcome, clock, row_weights, subject, covariates=covariates)
        prepared.append(replace(checked, n_dropped=n_dropped, source_frame=source))
    # Refuse rows that overlap before any fitting. Events that have no starts of their own may be timed by gaps.
    _ = max(prepared, key=lambda checked: checked.response.start is not None).named_subjects
    if weights is not None:
        _check_counts(prepared[0], by_cluster=covariates)
    return prepared


def _check_counts(data: SurvivalData, by_cluster: bool) -> None:
    if by_cluster:
        data.check_weights_by_cluster("Give each cluster one count. Without a frailty, sampling_weights= may vary.")
    if data.weights.kind == "fractional":
        fractional = data.frame.index[data.weights.raw % 1 != 0]
        warn(
            f"Column '{data.weights.name}' is not a whole number in rows {columns.format_values(fractional)}, but "
            "weights= "
            "counts how often each row occurs, so the intervals take their sum for the size of the sample. "
            "For survey or propensity weights, use fitfrail with sampling_weights=."
        )
    if data.weights.has_repeats and data.design.row_dependent_evaluators:
        warn(
            f"{data.design.row_dependent_evaluators[0]} depends on the other rows, and is worked out without their "
            "counts."
        )


def _design(formula: Formula, frame: pd.DataFrame, weights: Weights, timeline: KnotPlacer) -> Design:
    if formula.time_varying_terms or formula.ancillary_terms:
        return MultiPredictorDesign(formula, frame, weights.encoding_repeats(), timeline.place_knots)
    return Design(formula, frame, weights.encoding_repeats())


def without_reference_effects(data: SurvivalData) -> SurvivalData:
    """Return the data encoded again, with no effect for the reference level of a ``(0 + factor | g)``."""
    formula = replace(data.formula, has_reference_effects=False)
    return replace(data, formula=formula, design=_design(formula, data.frame, data.weights, data.knot_placer))


def encode_clean_data(
    formula: Formula,
    frame: pd.DataFrame,
    outcome: Response,
    clock: TieResolver,
    weights: Weights,
    subject: str | None,
    *,
    covariates: bool = True,
) -> SurvivalData:
    """Encode rows that are already clean and complete, as ``prepare`` leaves them and a saved fit holds them."""
    clustering = Grouping(formula.cluster, formula.arithmetic)
    if formula.cluster:
        cluster = clustering.fit_transform(frame)
        clusters = clustering.labels
    elif subject is not None:
        cluster, clusters = columns.codes_and_levels(frame[subject])
    else:
        labelled = frame.index.is_unique and frame.index.nlevels == 1
        cluster = np.arange(len(frame))
        clusters = frame.index if labelled else pd.RangeIndex(len(frame))
    encoded = formula if covariates else formula.without_covariates()
    return SurvivalData(
        formula=formula,
        frame=frame,
        response=outcome,
        tie_resolver=clock,
        design=_design(encoded, frame, weights, KnotPlacer(outcome, weights.row_weights, clock)),
        cluster=cluster,
        cluster_labels=clusters,
        clustering=clustering,
        subject_column=subject,
        weights=weights,
        n_dropped=0,
        source_frame=frame,
    )
