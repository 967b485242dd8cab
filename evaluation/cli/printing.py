"""Tables for a terminal."""

import pandas as pd

from evaluation.report.page import number


def print_table(frame: pd.DataFrame) -> None:
    """Plain columns that no terminal width cuts short: text to the left, figures to the right."""
    rows = [list(map(str, frame.columns))] + [
        list(map(number, r)) for r in frame.itertuples(index=False)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    is_text = [any(cell[:1].isalpha() for cell in column) for column in zip(*rows[1:], strict=True)]
    for row in rows:
        cells = zip(row, widths, is_text, strict=True)
        print("  ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in cells).rstrip())
