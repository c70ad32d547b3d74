"""The one checked path from a formula and a table to survival data.

It has two halves. ``prepare_each_formula`` cleans the user's table: types, labels, dates, missing values, weights and
tied times. ``encode_clean_data`` then encodes the clean rows. A saved fit goes through the second half alone.
"""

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
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.terms.design import Design
from bayesfrail.terms.factors import Grouping
from bayesfrail.terms.formula import Formula, parse_formula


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


def _clean_for_each_formula(
    texts: Sequence[str], source: pd.DataFrame, reserved: list[object], subject: str | None, covariates: bool
) -> Iterator[tuple[Formula, pd.DataFrame]]:
    """Yield each parsed formula with its cleaned columns. A ``.`` leaves out every formula's response."""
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
    """Return the checked data of each formula, on the rows that are complete for them all.

    The formulas must have the same ``cluster()``. The options are those of ``prepare_single_event``.
    """
    for text in texts:
        parse_formula(text)  # before the data, since arguments in the wrong order are the likelier mistake
    source = columns.as_frame(data)
    if not len(source):
        raise DataError("The data are empty: there are no rows to analyse. Check the filter or file that made them.")
    if weights is not None and sampling_weights is not None:
        raise ValueError("Give weights= for counts or sampling_weights= for a survey or propensities, but not both.")
    if not isinstance(subject, str | None):
        raise TypeError(f"subject must be the name of a column, not {type(subject).__name__}.")
    cleaned = list(_clean_for_each_formula(texts, source, [weights, sampling_weights, subject], subject, covariates))
    missing = {name: mask for formula, frame in cleaned for name, mask in cleaning.find_missing(formula, frame).items()}

    is_sampling = sampling_weights is not None
    weights_argument = sampling_weights if is_sampling else weights
    name = "sampling_weights" if is_sampling else "weights"
    name = weights_argument if isinstance(weights_argument, str) else name
    (formula, frame), *_ = cleaned
    cluster = None
    if formula.cluster and weights_argument is not None:
        cluster = evaluate(formula.cluster[0], frame, formula.arithmetic)
    raw_weights = read_weights(weights_argument, name, source, cluster)
    missing[name] = missing.get(name, False) | np.isnan(raw_weights)
    inputs = [part for one, _ in cleaned if covariates for part in (*one.covariate_expressions(), *one.strata)]
    keep, n_dropped = cleaning.find_usable_rows(missing, raw_weights > 0, required_columns(inputs, list(missing)))
    source = source.copy(deep=False) if keep.all() else source[keep]
    kept = raw_weights[keep]
    row_weights = Weights(kept, "sampling", name) if is_sampling else Weights.from_counts(kept, name)

    prepared = []
    for formula, full_frame in cleaned:
        frame = full_frame if keep.all() else full_frame[keep]
        raw_times = read_times(formula, frame)
        times, tie_resolver = merge_tied_times(raw_times, ties.float32_rounding_error(formula, frame, source))
        response = read_response(formula, frame, times)
        checked = encode_clean_data(formula, frame, response, tie_resolver, row_weights, subject, covariates=covariates)
        prepared.append(replace(checked, n_dropped=n_dropped, source_frame=source))
    # Refuse rows that overlap before any fitting. An event without start times may be on a gap-time scale.
    _ = max(prepared, key=lambda checked: checked.response.start is not None).named_subjects
    if weights is not None:
        _check_counts(prepared[0], by_cluster=covariates)
    return prepared


def _check_counts(data: SurvivalData, by_cluster: bool) -> None:
    """Check frequency weights: refuse any that vary within a cluster if ``by_cluster``, and warn of doubtful ones."""
    if by_cluster:
        data.check_weights_by_cluster("Give each cluster one count. Without a frailty, sampling_weights= may vary.")
    if data.weights.kind == "fractional":
        fractional = data.frame.index[data.weights.raw % 1 != 0]
        warn(
            f"Column '{data.weights.name}' is not a whole number in rows {columns.format_values(fractional)}, but "
            "weights= counts how often each row occurs, so the intervals take their sum for the size of the sample. "
            "For survey or propensity weights, use fitfrail with sampling_weights=."
        )
    if data.weights.has_repeats and data.design.row_dependent_evaluators:
        warn(
            f"{data.design.row_dependent_evaluators[0]} depends on the other rows, and is worked out without their "
            "counts."
        )


def without_reference_effects(data: SurvivalData) -> SurvivalData:
    """Return the data encoded again, with no effect for the reference level of a ``(0 + factor | g)``."""
    formula = replace(data.formula, has_reference_effects=False)
    design = Design(formula, data.frame, data.weights.encoding_repeats(), data.knot_placer.place_knots)
    return replace(data, formula=formula, design=design)


def encode_clean_data(
    formula: Formula,
    frame: pd.DataFrame,
    response: Response,
    tie_resolver: TieResolver,
    weights: Weights,
    subject: str | None,
    *,
    covariates: bool = True,
) -> SurvivalData:
    """Encode rows that are already clean and complete, as cleaning leaves them and a saved fit holds them."""
    clustering = Grouping(formula.cluster, formula.arithmetic)
    if formula.cluster:
        cluster = clustering.fit_transform(frame)
        cluster_labels = clustering.labels
    elif subject is not None:
        cluster, cluster_labels = columns.codes_and_levels(frame[subject])
    else:
        index_names_rows = frame.index.is_unique and frame.index.nlevels == 1
        cluster = np.arange(len(frame))
        cluster_labels = frame.index if index_names_rows else pd.RangeIndex(len(frame))
    design_formula = formula if covariates else formula.without_covariates()
    knot_placer = KnotPlacer(response, weights.row_weights, tie_resolver)
    return SurvivalData(
        formula=formula,
        frame=frame,
        response=response,
        tie_resolver=tie_resolver,
        design=Design(design_formula, frame, weights.encoding_repeats(), knot_placer.place_knots),
        cluster=cluster,
        cluster_labels=cluster_labels,
        clustering=clustering,
        subject_column=subject,
        weights=weights,
        n_dropped=0,
        source_frame=frame,
    )
