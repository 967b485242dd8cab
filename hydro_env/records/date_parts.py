"""Dates that are written in parts: a column of years, and others for months, weeks or days."""

import re

import numpy as np

from hydro_env.arrays import Array
from hydro_env.records.cells import distinct, texts_in
from hydro_env.records.dates import ISO_WEEKS, assemble, iso_weeks, month_number
from hydro_env.records.options import Options, option
from hydro_env.records.structure import Block
from hydro_env.timeline import DAY

Parts = dict[str, int]  # the column of each part of a date


def integers(block: Block, column: int, months: bool = False) -> Array:
    codes, texts = distinct(block.columns[column])
    values = []
    for code, text in enumerate(texts):
        digits = text.rstrip(".").lstrip("Ww")
        if months and month_number(text):
            values.append(month_number(text))
        elif digits.isdecimal() and len(digits) < 5:
            values.append(int(digits))
        else:
            line = block.lines[np.argmax(codes == code)]
            raise ValueError(f"line {line}: {text!r} cannot be part of a date")
    return np.array(values)[codes]


def days_of(values: dict[str, Array]) -> tuple[Array, Array, list[str]]:
    """The midnights of dates given in parts, whether each exists, and notes."""
    year = values["year"]
    ones = np.ones_like(year)
    if "month" in values and ("day" in values or not {"week", "day_of_year"} & set(values)):
        return (*assemble(year, values["month"], values.get("day", ones)), [])
    january, exist = assemble(year, ones, ones)
    if "day_of_year" in values or ("week" not in values and np.max(values.get("day", 0)) > 31):
        days = january + (values.get("day_of_year", values.get("day", ones)) - 1) * DAY
        return days, exist & (days.astype("datetime64[Y]") == january.astype("datetime64[Y]")), []
    if "week" not in values:
        raise ValueError("the table has years, but no column says the month, the week or the day")
    week = values["week"]
    week = week + (week.min() == 0 and week.max() == 51)
    if week.max() <= 52:
        note = "a year has 52 weeks from 1 January, the last of 8 or 9 days"
        return january + (week - 1) * 7 * DAY, exist & (week >= 1), [note]
    return (*iso_weeks(year, week), [ISO_WEEKS])


def unnamed_parts(block: Block, options: Options) -> Parts:
    """Without names, the parts are known by their places and ranges. This may name columns."""
    key, width = block.key, len(block.columns)

    def fits(column: int, largest: int, least: int = 1) -> bool:
        texts = texts_in(block.columns[column]) if 0 <= column < width else [""]
        if largest == 12:
            return all(map(month_number, texts))
        return all(re.fullmatch(r"\d{1,3}\.?", t) and least <= float(t) <= largest for t in texts)

    def rows_per(*columns: int) -> float:
        codes = np.column_stack([distinct(block.columns[j])[0] for j in columns])
        return len(codes) / len(np.unique(codes, axis=0))

    unnamed = not any(block.names)
    if width - key in (13, 53) and unnamed and rows_per(key) == 1:
        block.names[key + 1 :] = [str(number) for number in range(1, width - key)]
        return {}
    if fits(key + 1, 12) and width - key == 33 and unnamed:
        block.names[key + 2 :] = [str(day) for day in range(1, 32)]
        return {"month": key + 1}
    if fits(key + 1, 12) and width - key > 2:
        if not (fits(key + 2, 31) and width - key > 3):
            return {"month": key + 1}
        if width - key > 4 and fits(key + 3, 100, 0) and rows_per(key, key + 1, key + 2) >= 4:
            block.names[key + 3] = block.names[key + 3] or "hour"
            if width - key > 5 and fits(key + 4, 59, 0) and not block.names[key + 4]:
                minutes = texts_in(block.columns[key + 4])
                if all(len(text) == 2 and int(text) % 5 == 0 for text in minutes):
                    block.names[key + 4] = "minute"
        return {"month": key + 1, "day": key + 2}
    orders = {True: (key - 2, key - 1), False: (key - 1, key - 2)}
    possible = [first for first, (d, m) in orders.items() if fits(d, 31) and fits(m, 12)]
    if len(possible) == 2 and options.day_first is None:
        raise ValueError(f"the order of day and month is ambiguous; set {option('day_first')}")
    if possible:
        day, month = orders[possible[0] if options.day_first is None else options.day_first]
        return {"day": day, "month": month}
    if fits(key - 1, 12):
        return {"month": key - 1}
    is_weekly = (
        width - key > 2 and fits(key + 1, 53) and len(texts_in(block.columns[key + 1])) >= 52
    )
    return {"week": key + 1} if is_weekly else {}


def calendar_years(values: dict[str, Array], first_month: int, options: Options) -> Array:
    if first_month == 1:
        raise ValueError("the years are water years, but the table does not say when they begin")
    if options.water_year is None:
        raise ValueError(
            "a row runs over New Year; say whether its year is that of its 'start' or its 'end' "
            f"with {option('water_year')}"
        )
    return values["year"] + (values["month"] < first_month) - (options.water_year == "end")
