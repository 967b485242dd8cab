"""All that the reader knows by name: the words of headers, months and time zones, and publishers.

The stages know no language and no publisher. To teach the reader another, add a row to `FORMATS`.
"""

import datetime as dt
import re
import unicodedata
from dataclasses import dataclass
from functools import cache

from babel.dates import get_month_names

from hydro_env.timeline import parse_zone


def fold(text: str) -> str:
    """Lower case without accents, and with m³ as m3."""
    if text.isascii():
        return text.lower().strip()
    letters = unicodedata.normalize("NFKD", text.replace("\u2212", "-")).casefold()
    letters = letters.replace("ø", "o").replace("\u0142", "l")
    return "".join(c for c in letters if not unicodedata.combining(c)).strip()


def words_of(text: str) -> str:
    """Like `fold`, with a name such as SpotPriceDKK taken apart."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text))


def has_word(text: str, word: object) -> bool:
    return re.search(rf"(?<!\w){re.escape(fold(str(word)))}(?!\w)", fold(text)) is not None


def _any_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{'|'.join(words.split())})(?![a-z])")


_LANGUAGES = "uk ru el tr hu ro cs pl fi is da nb sv nl it pt es de_AT de fr en"


@cache
def months() -> dict[str, int]:
    """Months by their names, and by every shortening that fits only one of them."""
    names = {
        fold(name).rstrip("."): month
        for language in _LANGUAGES.split()
        for context in ("format", "stand-alone")
        for width in ("wide", "abbreviated")
        for month, name in get_month_names(width, context, language).items()
    } | {"maerz": 3, "mrz": 3}
    fitting: dict[str, set[int]] = {}
    for name, month in names.items():
        for length in range(3, len(name)):
            fitting.setdefault(name[:length], set()).add(month)
    return {short: own.pop() for short, own in fitting.items() if len(own) == 1} | names


def month_number(text: str) -> int:
    """1 to 12 from a number or a name; 0 where the text is neither."""
    if text.isdecimal():
        return int(text) if len(text) < 5 and 1 <= int(text) <= 12 else 0
    return months().get(fold(text).rstrip("."), 0)


_DATE_PARTS = {
    word: part
    for part, words in {
        "year": "year yearnu yr yy yyyy y annee an jahr ano anno jaar ar vuosi rok",
        "water_year": "wy wateryear",
        "month": "month monthnu mon mnth mo mm m mois monat mes mese maand manad maned kuukausi",
        "day": "day daynu dd dy d jour tag dia giorno dag paiva",
        "day_of_year": "doy jday julian julianday dayofyear yday",
        "week": "week wk weekno weeknumber semaine woche semana settimana uke vecka",
        "hour": "hour hr hh h heure stunde hora",
        "minute": "minute mi",
    }.items()
    for word in words.split()
}


def date_part(name: str) -> str | None:
    """The part of a date that a column of this name holds, such as "month"."""
    return None if re.search(r"\d", name) else _DATE_PARTS.get(re.sub(r"[^a-z]", "", fold(name)))


DATE = _any_word("date datum fecha data dato day time datetime timestamp")
HOUR = _any_word(
    r"hours? hr he hourending heures? stunde horas? ora ore uur timme time tid zeit uhrzeit "
    r"period[oe]? sp interval mtu"
)
STARTING = re.compile(
    r"start|begin|debut|inici|inizio|(?<![a-z])(?:from|von|fran?|desde)(?![a-z])|"
    r"^(?:du|de|dal|van|ab|od)$"
)
ENDING = re.compile(
    r"(?<![a-z])(?:end|ende|ending|ended|he|fi[nm]|finish|stop|slutt?)(?![a-z])|"
    r"(?:hour|interval)end|end(?:time|date|datum)|^(?:au|al?|ate|tot|do)$|"
    r"^(?:to|bis|until)(?![a-z])|(?<![a-z])(?:to|bis|until|till?|thru|through|hasta)(?:$| \()"
)
FLOW = _any_word(
    r"\w*flows? discharge debits? q qobs caudal abfluss durchfluss zufluss vazao portata "
    r"vannforing vattenforing tilsig flode afvoer virtaama przeplyw prutok runoff apports? "
    r"aportacion\w* afluencia"
)
_LEVEL = r"levels? stage height niveau wasserstand pegel nivel cota ele elev\w* tailwater"
_STORED = r"storages? stor stored contents? \w*inhalt reserve almacen\w* armazen\w* magasin\w* "
_STORED += r"embalsad[oa] (?:lake|reservoir|pool|useful|active|live).volume volume.util"
_WEATHER = r"evap\w* pet verdunstung precip\w* prcp rain(?:fall)?"
LEVEL, STORED, EVAPORATION = _any_word(_LEVEL), _any_word(_STORED), _any_word(_WEATHER)
STORAGE = _any_word(f"{_STORED} volumen?")
NOT_FLOW = _any_word(rf"{_LEVEL} {_STORED} {_WEATHER} temp\w* price (?<!\d)00065")
NET = _any_word(r"net nets? netto neto local incremental intermediate gains? lateral nbs")
PRICE = _any_word(
    r"\w*price\w* \w*preis \w*pris prix precios? precos? prezzo prijs lb?mp rrp spot tariff "
    r"marginal\w*"
)
POWER = _any_word(r"load \w*demand demanda power last charge consumption generation carga")
MELTED = "value"  # the first alias of a melted column, whose name the file did not give
VALUE = _any_word("values? result valeur valor valore wert verdi varde waarde")
# What a number may be instead of the quantity itself.
TRANSFORMED = re.compile(
    r"(?<![a-z])(?:(?:ln|log(?:10|2|e)?|lg|sqrt)(?: ?[(\[_]|[)\],]|$|[- ]?(?:q|of|transf\w*|scale|"
    r"\w*flow|discharge|price|m3|cfs|cms)(?![a-z]))|logarit|box.?cox|z.?score|anomal[yi]|"
    r"standardi[sz]ed|[ck]umul)"
)
LOGARITHM = re.compile(r"logarit|\b(?:ln|log(?:10)?)(?:\((?:q|\w*flow)\)|[- ]transf| of .*flow)")
SUMMARY = _any_word(
    r"mean average avg median med min max minim[aou]m? maxim[aou]m? (?:sub)?totale?s? sum annual "
    r"std moyenne somme mittel mittelwert summe gesamt media menor maior promedio soma suma"
)
# Remarks that make their row no measurement: anywhere, and in the first or the last rows.
TOTAL = _any_word("(?:sub)?totale?s? sum summe somme suma soma gesamt")
NO_DATUM = _any_word(r"mean average avg m(?:in|ax)$ mittel\w* moyenne media number id area count")
BOOKKEEPING = _any_word(
    r"issued? update\w* \w*modified lastchanged created generated published retrieved "
    r"exported downloaded printed emision"
)
# The parts of a forecast: when it is made and holds, how far ahead, and which of its traces.
ISSUE = _any_word(
    r"issued? issuance init\w* ref(?:erence|time)? basis\w* base origin run made created t0 "
    r"forecast.?(?:date|start) emision ausgabe\w*"
)
VALID = _any_word(r"valid\w* target verif\w*")
LEAD = _any_word(r"lead\w* horizon ahead forecast.(?:period|day|hour|step) step fhr echeance")
MEMBER = _any_word(
    r"members? ens(?:emble)? reali[sz]ation number traces? scenario quantile percentile "
    r"probability exceedance"
)
CENTRAL = _any_word("control ctrl cf median")
OBSERVED = _any_word(r"obs\w* qobs actual measured recorded truth")
STATION = _any_word(r"station\w* site gauge gage pegel\w* messstelle estacao estacion stasjon")
_PROSE = r"remar\w* comment\w* kommentar notes? bemerkung observac\w* merknad info text"
_FLAG = r"flags? sym\w* qual\w* status code cd grade approval source method"
PROSE, REMARK = _any_word(_PROSE), _any_word(f"{_PROSE} {_FLAG}")
_ID = r"id station\w* site gaugeid agency param\w* index sensor_number"
LABEL = _any_word(f"{_ID} {_PROSE} {_FLAG}")
_MISSING = (
    "na n/a n/e #n/a nan nat <na> null none nd n.d. n.a. nodata missing m - -- --- . ? * *** "
    "#div/0! #value! #num! #nv \u2013 \u2014 ice eqp ssn bkw dis mnt rat fld tst lucke luecke"
)
MISSING = frozenset(["", "no data", *_MISSING.split()])


def names_a_date(cells: list[str]) -> bool:
    """Whether these cells of a header name a date, or a part of one."""
    words = [fold(cell) for cell in cells if fold(cell) not in MISSING - {"m"}]
    return any(date_part(word) or DATE.search(word) for word in words)


_HOURS_AHEAD = {
    "hst": -10, "akst": -9, "pst": -8, "akdt": -8, "hnp": -8, "mst": -7, "pdt": -7, "hap": -7,
    "cst": -6, "mdt": -6, "est": -5, "cdt": -5, "hne": -5, "ast": -4, "edt": -4, "hae": -4,
    "nst": -3.5, "adt": -3, "brt": -3, "ndt": -2.5, "z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0,
    "cet": 1, "mez": 1, "bst": 1, "west": 1, "cest": 2, "mesz": 2, "eet": 2, "sast": 2, "eest": 3,
    "msk": 3, "awst": 8, "jst": 9, "kst": 9, "acst": 9.5, "aest": 10, "acdt": 10.5, "aedt": 11,
    "nzst": 12, "nzdt": 13,
}  # fmt: skip
REGION = re.compile(
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
)


def offset_of(text: str, zone: str | None = None) -> float | None:
    """The seconds ahead of UTC that an abbreviation or an offset stands for.

    CST is Chicago's unless it is the abbreviation of `zone`, as it is in China.
    """
    for instant in (dt.datetime(2020, m, 1, tzinfo=parse_zone(zone)) for m in (1, 7) if zone):
        if instant.tzname() == text.upper():
            return (instant.utcoffset() or dt.timedelta()).total_seconds()
    if match := re.fullmatch(r"(?:utc|gmt)? ?([-+]) ?(1[0-4]|0?\d)(?::?([0-5]\d))?", fold(text)):
        return (int(match[2]) * 3600 + int(match[3] or 0) * 60) * (-1 if match[1] == "-" else 1)
    hours = _HOURS_AHEAD.get(fold(text))
    return None if hours is None else hours * 3600


def is_zone(text: str) -> bool:
    return bool(REGION.fullmatch(text)) or offset_of(text.strip("()[]")) is not None


@dataclass(frozen=True)
class Format:
    """What a publisher's files leave unsaid. It holds if their top or header matches `mark`.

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
