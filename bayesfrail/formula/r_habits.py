"""What R's formulas have and these lack or would read differently, each with what to write here."""

import re

from bayesfrail.errors import DataError
from bayesfrail.formula.expressions import QUOTED

_NOT_A_METHOD = r"(?<![\w.])"
_FRAILTY = "Write a shared frailty as cluster(id), and choose its law with frailty=."
_FUNCTIONS = {
    r"frailty(\.\w+)?": _FRAILTY,
    r"as\.factor|as\.character|ordered": "Write C(x) or factor(x).",
    r"as\.numeric|as\.integer": "Write x.astype(float); a condition is already 0 or 1.",
    r"relevel": "Write C(x, Treatment('reference level')).",
    r"ns|rcs|pspline": "Write cr(x, df=3, constraints='center') for a natural spline, or bs(x, df=4).",
    r"cut": "Write C(np.digitize(x, [50, 70])), or make the column with pandas.cut.",
    r"c": "Write a list in square brackets, as in [50, 70].",
    r"mean|median|sd": "Write x.mean(), x.median() or x.std().",
    r"interaction": "Write a:b, or strata(a, b).",
    r"is\.na": "Rows with a missing value are dropped: fill them in first.",
    r"tt": "For an effect that changes at some times, write tve(x, knots=[90, 180]).",
}
_SYNTAX = {
    r"\w\([^()]*(?P<word>%in%)": "Write x in [1, 2].",
    r"(?P<word>!)(?!=)": "Write ~condition, or not condition.",
    r"(?P<word>&&)": "Write (a > 1) & (b > 1).",
    **{rf"{_NOT_A_METHOD}(?P<word>{names})\s*\(": remedy for names, remedy in _FUNCTIONS.items()},
}
# flexsurv writes a parameter's covariates as a call. Here scale(x) standardises x, and Q("a b") quotes a name.
_PARAMETERS = {
    r"shape|sigma|sdlog|k|s1|s2|P|Q(?!\s*\(\s*_\s*\))": "Write it after a semicolon, as in '... ~ x; {0} ~ z'.",
    r"rate|mu|meanlog": "Plain covariates act on {0}. Write others after a semicolon, as in '... ~ x; shape ~ z'.",
    r"gamma\d+": "For an effect that changes with time, write tve(x), or '... ~ x; shape ~ x' with a named baseline.",
}


def refuse_unsupported(text: str) -> None:
    """Raise a ``ValueError`` with the remedy, if the formula has a function or operator that only R knows."""
    unquoted = QUOTED.sub("_", text)
    for names, remedy in _PARAMETERS.items():
        if found := re.search(rf"{_NOT_A_METHOD}({names})\s*\(", unquoted):
            name = found[1]
            raise ValueError(
                f"The formula uses flexsurv's {name}(), which is not available here. {remedy.format(name)}"
            )
    for pattern, remedy in _SYNTAX.items():
        if found := re.search(pattern, unquoted):
            raise ValueError(f"The formula uses R's {found['word']}, which is not available here. {remedy}")


def refuse_loose_comparisons(text: str) -> None:
    """Refuse ``a == 1 | b == 2``. R reads that as two comparisons, but Python as ``a == (1 | b) == 2``."""
    seen: list[set[str]] = [set()]  # within each open bracket, since its last comma
    for token in re.findall(r"[(\[{}\]),&|<>]|[=!]=|\b(?:and|or)\b", QUOTED.sub("_", text)):
        if token in "([{":
            seen.append(set())
        elif token in ")]}":
            seen = seen[:-1] or [set()]
        elif token in (",", "and", "or"):
            seen[-1].clear()
        else:
            seen[-1].add("logic" if token in "&|" else "comparison")
        if len(seen[-1]) == 2:
            raise DataError(
                "In the formula, & and | bind tighter than a comparison. "
                "Put parentheses round each comparison, as in (age > 60) & (stage == 2)."
            )
