"""Named formats: what a publisher's files leave unsaid, and its own documents say.

The stages know no publisher. To teach the reader another, add a row to `FORMATS`.
"""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Format:
    """Holds for a file whose first lines or header match `mark`.

    `price` matches the name of the column with the price, and `names` stand in for a header.
    `coded_unit` is a pattern for a column's name or labels, and the unit that it stands for.
    `repeat_is_25` says that the repeated hour of a long day is numbered 25.
    """

    publisher: str = ""
    mark: str = ""
    time_zone: str | None = None
    day_first: bool | None = None
    stamps_end: bool = False
    currency: str = ""
    price: str = ""
    names: tuple[str, ...] = ()
    coded_unit: tuple[str, str] = ("(?!)", "")
    repeat_is_25: bool = False

    def is_price(self, name: str) -> bool:
        return bool(self.price and re.fullmatch(self.price, name, re.IGNORECASE))


_OMIE_NAMES = ("year", "month", "day", "period", "Portugal (EUR/MWh)", "Spain (EUR/MWh)")
# The market's clock is Queensland's all year, and each time is an interval's end.
_AEMO_MARK = (
    r"^C\W+NEMP\.WORLD|^(?=.*SETTLEMENT.?DATE)(?=.*REGION).*(RRP|TOTAL.?DEMAND)|"
    r"Settlement Date.+Spot Price.+Scheduled Demand|^(?=.*REGIONID).*INTERVAL_DATETIME"
)
_USGS_DISCHARGE = r"(?<!\d)00060(?!\d)"
FORMATS = (
    Format("ENTSO-E", r"\bMTU \(", day_first=True, price=r"Day-ahead Price.*"),
    Format("ENTSO-E", r"^DateTime\W+ResolutionCode\W+AreaCode", "UTC", price="Price"),
    Format("ENTSO-E", r"^Day-ahead Prices \[12", day_first=True),
    Format("Nord Pool", r"Delivery Start \(", day_first=True),
    Format("Nord Pool", r"Elspot Prices in ", "Europe/Oslo", day_first=True),
    Format("OMIE", r"^MARGINALPDBC", "Europe/Madrid", currency="EUR", names=_OMIE_NAMES),
    Format("OMIE", r"^OM(IE|EL) - Mercado", "Europe/Madrid", day_first=True, currency="EUR"),
    Format("CAISO", r"^(?=.*STARTTIME.GMT).*LMP.TYPE", currency="USD", price="MW|VALUE|PRC"),
    Format("CAISO", r"\bOPR_DT\b", "America/Los_Angeles", currency="USD", repeat_is_25=True),
    Format("PJM", r"datetime.beginning.", day_first=False, currency="USD", price="total.lmp.*"),
    Format("AEMO", _AEMO_MARK, "UTC+10", True, stamps_end=True, currency="AUD", price="RRP"),
    Format("USGS", _USGS_DISCHARGE, coded_unit=(_USGS_DISCHARGE, "cfs")),
    Format("HYDAT", r"\bPARAM\b.*\bSYM\b", coded_unit=(r"(?i)\bPARAM=1\b", "m3/s")),
)


def format_of(text: str) -> Format:
    """The format that the top of a file reveals; an empty one for any other file."""
    return next((known for known in FORMATS if re.search(known.mark, text, re.I | re.M)), Format())
