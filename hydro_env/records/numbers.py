"""Numbers with either decimal mark, grouped digits, attached flags and codes for missing values."""

import re

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.options import Options, option
from hydro_env.records.words import MISSING, fold

# The figure, then perhaps a flag such as the E of an estimate.
_NUMBER = re.compile(r"([-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?) ?(?:[ABEPRe*#]|\*\*)?")
_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_SENTINEL = re.compile(r"-99+(\.9*0*)?")


def figure(text: str) -> str | None:
    """The digits and marks of a number, or None where the text is not one."""
    match = _NUMBER.fullmatch(_GROUPING.sub("", text.replace("\u2212", "-").removeprefix("'")))
    return match[1] if match else None


def is_numeric(cells: list[str]) -> bool:
    """Whether most of the cells that hold anything hold a number."""
    found = [figure(cell) for cell in cells if fold(cell) not in MISSING]
    return sum(text is not None for text in found) > len(found) / 2


def parse_numbers(cells: list[str], lines: Array, typed: bool, options: Options) -> Array:
    """A column's values, with NaN where one is missing."""
    codes, unique = pd.factorize(np.array(cells, dtype=object))
    first_line = lines[np.unique(codes, return_index=True)[1]]
    absent = MISSING | {fold(str(code)) for code in options.missing}
    figures = [None if fold(text) in absent else figure(text) for text in unique]
    decimal = options.decimal or _decimal_mark([text for text in figures if text], typed)
    group = "," if decimal == "." else "."
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{decimal}\d*)?")
    values = np.full(len(unique), np.nan)
    for i, (text, digits) in enumerate(zip(unique, figures, strict=True)):
        if fold(text) in absent:
            continue
        if digits and grouped.fullmatch(digits):
            digits = digits.replace(group, "")
        try:
            digits = "" if not digits or group in digits else digits.replace(decimal, ".")
            values[i] = np.nan if _SENTINEL.fullmatch(digits) else float(digits)
        except ValueError:
            values[i] = np.inf
        if np.isinf(values[i]):
            raise ValueError(
                f"line {first_line[i]}: {text!r} is not a number with the decimal mark "
                f"{decimal!r}; if it stands for a missing value, list it in {option('missing')}"
            )
    declared = [figure(str(code)) for code in options.missing]
    values[np.isin(values, [float(code.replace(",", ".")) for code in declared if code])] = np.nan
    _refuse_high_code(values, first_line)
    return values[codes]


def _decimal_mark(figures: list[str], typed: bool) -> str:
    def proves_decimal(mark: str, other: str) -> bool:
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
        return any(
            (text.count(mark) == 1 and text.rfind(mark) > text.rfind(other) >= 0)
            or (mark in text and other not in text and not grouped.fullmatch(text))
            or (text.count(other) > 1 and mark not in text)
            for text in figures
        )

    figures = [text for text in figures if not _SENTINEL.fullmatch(text)]
    if proves_decimal(".", ","):
        return "."
    if proves_decimal(",", "."):
        return ","
    doubtful = next((text for text in figures if "," in text), None)
    # 1.234 beside 987 may be a thousand and more; beside only its like, it has three decimals.
    whole = [text for text in figures if text.isdecimal() and int(text)]
    if not doubtful and not typed and whole and max(map(len, whole)) <= 3:
        doubtful = next((text for text in figures if "." in text), None)
    if doubtful:
        raise ValueError(
            f"{doubtful!r} is ambiguous: its mark may part thousands or decimals; "
            f"give the {option('decimal')} mark"
        )
    return "."


def _refuse_high_code(values: Array, lines: Array) -> None:
    """9999 far above every other value is more likely a code than a flood."""
    ranked = np.unique(values[values > 0])
    if len(ranked) < 2 or not re.fullmatch(r"999+(\.9*0?)?", str(ranked[-1])):
        return
    if ranked[-1] > 3 * ranked[-2]:
        raise ValueError(
            f"line {lines[values == ranked[-1]][0]}: {ranked[-1]:g} looks like a code for a "
            f"missing value; list it in {option('missing')}"
        )
