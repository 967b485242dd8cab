"""Dated records, as agencies and spreadsheets save them. One reader serves every quantity.

1. A source becomes cells of text, a `Grid`: `grids`.
2. The cells become dated columns, a `Table`: `tables`, with `rows`, `layouts` and `dates`.
3. The columns become a quantity with its unit and its clock, `Measurements`: `reading`, with
   `columns`, `units`, `clocks` and `axis`. Or they become ensembles by issue and lead: `forecasts`.
   A table without years, such as a guide curve, goes from its cells to `undated`.

What only a publisher's own documents say is in `words`. A doubt that would change a number is a
`ValueError`, which names the line or the header, and the option that settles it.
"""

from hydro_env.records.forecasts import read_forecasts
from hydro_env.records.reading import read_flows, read_loads, read_prices
from hydro_env.schedule import RecordWarning

__all__ = ["RecordWarning", "read_flows", "read_forecasts", "read_loads", "read_prices"]
