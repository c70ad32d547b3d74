"""Labels that are spelled in more than one way.

Two labels are *the same text* if no reader could tell them apart: they differ in padding, in the kind or number of
spaces between words, in invisible characters, or in how Unicode composes an accent. Those are unified. Labels *look
alike* if they differ besides only in case, in having a space at all, or in the form of a character. Those may be
meant to differ, as ``Aa`` and ``aa`` do, so they are kept apart with a warning.

A file's reader may turn the text ``01`` into the number 1, or the reverse. So in new data a number matches the one
known text that spells it, and a text the known number that it spells. Two texts such as ``1.1`` and ``1.10`` only look
alike.
"""

import unicodedata
from collections.abc import Hashable
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._types import Array
from bayesfrail.errors import warn
from bayesfrail.io.columns import format_values

_INVISIBLE = str.maketrans(
    "",
    "",
    "\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{WORD JOINER}\N{SOFT HYPHEN}"
    "\N{LEFT-TO-RIGHT MARK}\N{RIGHT-TO-LEFT MARK}",
)
_DASHES = "\N{HYPHEN}\N{FIGURE DASH}\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}"
_APOSTROPHES = "\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}"
_JOINERS = "\N{ZERO WIDTH JOINER}\N{ZERO WIDTH NON-JOINER}"
_PLAIN_FORMS = str.maketrans(dict.fromkeys(_DASHES, "-") | dict.fromkeys(_APOSTROPHES, "'") | dict.fromkeys(_JOINERS))


def _normalize_text(label: Hashable) -> str:
    """Return a key that is equal for labels that are the same text."""
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def _lookalike_key(label: Hashable) -> str:
    """Return a key that is equal for labels that look alike."""
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _normalize_text(text)).translate(_PLAIN_FORMS)
    return "".join(text.split()).casefold()


def _to_decimal(label: Hashable) -> Decimal | None:
    """Return the number that a label is or spells, or None. It is exact, so that long identifiers stay distinct."""
    try:
        number = Decimal(str(label))
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


def _lookalike_or_number_key(label: Hashable) -> Decimal | str:
    """Return a key that is equal for labels that look alike, or that spell the same number."""
    number = _to_decimal(label)
    return _lookalike_key(label) if number is None else number


def is_text(column: pd.Series) -> bool:
    """Return whether a column holds labels, rather than numbers, dates or durations."""
    return column.dtype.kind not in "iubfMm"


def _factorize(column: pd.Series) -> tuple[Array, list[Hashable]]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories.tolist()
    codes, spellings = pd.factorize(column)
    return codes, spellings.tolist()


def unify_spellings(column: pd.Series) -> pd.Series:
    """Return the column with one spelling of each text: the normalised one if that occurs, or else the first."""
    if not is_text(column):
        return column
    codes, spellings = _factorize(column)
    texts = [_normalize_text(spelling) for spelling in spellings]
    if len(set(texts)) == len(texts):
        return column
    chosen: dict[str, Hashable] = {}
    for text, spelling in zip(texts, spellings):
        if text not in chosen or spelling == text:
            chosen[text] = spelling
    values = np.array([*(chosen[text] for text in texts), np.nan], object)[codes]
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = pd.CategoricalDtype(list(chosen.values()), dtype.ordered)
    return pd.Series(values, column.index, dtype, column.name)


def warn_of_lookalikes(column: pd.Series) -> None:
    """Warn if a column, after ``unify_spellings``, has labels that look alike."""
    if not is_text(column):
        return
    codes, spellings = pd.factorize(column)
    keys = [_lookalike_key(spelling) for spelling in spellings.tolist()]
    if len(set(keys)) == len(keys):
        return
    table = pd.DataFrame({"outline": keys, "rows": np.bincount(codes[codes >= 0])})
    commonest = table.groupby("outline")["rows"].transform("idxmax").to_numpy()
    rarer = np.flatnonzero(commonest != table.index)
    pairs = "; ".join(format_values([spellings[commonest[k]], spellings[k]]) for k in rarer[:3])
    rows = format_values(column.index[np.isin(codes, rarer)])
    warn(
        f"Column '{column.name}' has labels that differ only in case, spacing or the form of a character ({pairs}). "
        f"They count as different groups. If they are the same, correct rows {rows}."
    )


def _match_numbers(known: pd.Index, queries: pd.Index) -> list[int]:
    """Return the position of the one known label with each label's number, or -1. Text never matches text."""
    numbers = [_to_decimal(label) for label in queries]
    if all(number is None for number in numbers):
        return [-1] * len(queries)
    positions: dict[Decimal | None, list[int]] = {}
    for position, label in enumerate(known):
        positions.setdefault(_to_decimal(label), []).append(position)
    positions.pop(None, None)

    def position_of(label: Hashable, candidates: list[int]) -> int:
        if len(candidates) != 1 or (isinstance(label, str) and isinstance(known[candidates[0]], str)):
            return -1
        return candidates[0]

    return [position_of(label, positions.get(number, [])) for label, number in zip(queries, numbers)]


def match_labels(known: pd.Index, labels: ArrayLike) -> Array:
    """Return each label's position in ``known``, or -1. Failing an equal label, the same text or number matches."""
    queries = pd.Index(labels)
    if queries.dtype != known.dtype:
        queries = queries.astype(object)
        known = known.astype(object)
    positions = known.get_indexer(queries).astype(np.int64)
    unmatched = np.flatnonzero(positions < 0)
    if unmatched.size and known.dtype.kind not in "iuf":  # numbers of one type that differ are different text
        position_of = {_normalize_text(label): position for position, label in enumerate(known)}
        positions[unmatched] = [position_of.get(_normalize_text(label), -1) for label in queries[unmatched]]
        unmatched = np.flatnonzero(positions < 0)
        positions[unmatched] = _match_numbers(known, queries[unmatched])
    return positions


def respell_as_known(column: pd.Series, known: pd.Index) -> pd.Series:
    """Return the column with each label spelled as its match in ``known``. Warn of one that only looks alike."""
    codes, spellings = pd.factorize(column.astype(object))
    positions = match_labels(known, spellings)
    values = np.array([*spellings, np.nan], object)
    matched = np.flatnonzero(positions >= 0)
    values[matched] = known.astype(object)[positions[matched]]
    unknown = spellings[positions < 0]
    if len(unknown):
        alike = {_lookalike_or_number_key(label): label for label in known}
        for label in [label for label in unknown if _lookalike_or_number_key(label) in alike][:1]:
            warn(
                f"The label {label!r} for '{column.name}' does not match the data's "
                f"{format_values([alike[_lookalike_or_number_key(label)]])}, "
                "from which it differs only in case, spacing or the form of a character or a number. Spell them alike."
            )
    return pd.Series(values[codes], column.index, object, column.name)
