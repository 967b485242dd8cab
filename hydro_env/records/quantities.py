"""The quantities that a record may hold, and their units as headers spell them."""

import re
from dataclasses import dataclass, field

from hydro_env.records import words
from hydro_env.records.flow_units import find_units
from hydro_env.records.words import fold, words_of
from hydro_env.spec import FOOT_M, standard_key


@dataclass(frozen=True)
class Unit:
    """`size` converts to the standard unit of a `dimension`.

    A rate is that much in `seconds`, where 0 is the record's own step; other units have None.
    """

    dimension: str
    size: float
    text: str = field(compare=False)
    seconds: float | None = None
    per_km2: bool = False


@dataclass(frozen=True)
class Quantity:
    """`words` find its column, and `dimensions` are those of the units that it can be given in."""

    name: str
    unit: str
    dimensions: tuple[str, ...]
    examples: str
    words: re.Pattern[str] = re.compile(r"(?!)")


FLOW = Quantity("flow", "m3/s", ("flow",), "m3/s, cfs, l/s, hm3, af, taf/day or mm/day", words.FLOW)
VOLUME = Quantity("volume", "hm3", ("volume",), "hm3, m3, af or taf", words.STORAGE)
PRICE = Quantity("price", "per MWh", ("price",), "EUR/MWh or cent/kWh", words.PRICE)
POWER = Quantity("power", "MW", ("power", "energy"), "MW, kW or MWh", words.POWER)
LEVEL = Quantity("level", "m", ("length",), "m, cm or ft", words.LEVEL)
DEPTH_RATE = Quantity("evaporation", "mm/day", ("depth",), "mm/day or inches", words.EVAPORATION)
WATER_PRICE = Quantity("water-price", "per hm3", ("water-price",), "EUR/m3 or $/af", words.PRICE)
NUMBER = Quantity("number", "", ("share",), "%")
QUANTITIES = {
    quantity.name: quantity
    for quantity in (FLOW, PRICE, VOLUME, POWER, LEVEL, DEPTH_RATE, WATER_PRICE, NUMBER)
}
_KEY_ENDINGS = {
    "_per_m3s": NUMBER,
    "_m3s": FLOW,
    "_per_mwh": PRICE,
    "_per_hm3": WATER_PRICE,
    "_hm3": VOLUME,
    "_mw": POWER,
    "_m": LEVEL,
    "mm_per_day": DEPTH_RATE,
}

_CODES = "EUR USD CAD AUD NZD GBP NOK SEK DKK CHF PLN CZK HUF RON BGN ISK TRY BRL MXN CLP COP ARS "
_CODES += "JPY CNY INR KRW ZAR RUB UAH"
_DOLLARS = ("USD", "CAD", "AUD", "NZD", "MXN", "CLP", "COP", "ARS", "$")
_CURRENCIES = {
    **{code.lower(): (code,) for code in _CODES.split() if code not in ("TRY", "COP")},
    **dict.fromkeys(("€", "euro", "euros"), ("EUR",)),
    **dict.fromkeys(("$", "dollar", "dollars"), _DOLLARS),
    **dict.fromkeys(("£", "pence"), ("GBP",)),
    **dict.fromkeys(("kr", "ore"), ("NOK", "SEK", "DKK", "ISK")),
    **dict.fromkeys(("rs", "paise", "\u20b9"), ("INR",)),
    **dict.fromkeys(("\u00a5", "yen", "yuan", "\u5186", "\u5143"), ("JPY", "CNY")),
    **{"zl": ("PLN",), "kc": ("CZK",), "rappen": ("CHF",)},
    **{"r$": ("BRL",), "us$": ("USD",), "c$": ("CAD",), "a$": ("AUD",), "nz$": ("NZD",)},
}
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_CENTS = re.compile(
    r"(?<![a-z])(?:(?:euro?|us)?c(?:ent(?:ime)?s?|ts?)|(?:eur|us|usd)c|ceur|ore|pence|rp|rappen|snt|"
    r"centimos?|centavos?|paise|gr|groszy)(?![a-z])|¢|"
    r"(?<![a-z])[cp](?= ?(?:€|eur)? ?(?:/|per ))"
)
_SCALED = re.compile(
    r"(?<![a-z])[km](?:€|eur|usd)|\b(?:1[, ]?000|thousands?|millions?|mills?)\b|10\^|1e\d"
)
_LENGTHS = {r"m|met(?:er|re)s?|masl|m ?a\.?s\.?l\.?": 1.0, "cm": 0.01, r"ft|feet|foot": FOOT_M}


def quantity_of_key(key: str) -> Quantity:
    """What a key of a case holds, by the unit that it ends in."""
    standard = standard_key(key)[0]
    return next((q for ending, q in _KEY_ENDINGS.items() if standard.endswith(ending)), NUMBER)


def currencies_in(text: str) -> set[str]:
    """The currencies that a text may mean: "$" is any dollar, unless a code says which."""
    spaced = words_of(text).replace("price", "price ").replace("\u0142", "l")
    tokens = re.findall(r"(?<![a-z])(?:r|us|c|a|nz)\$|[a-z]+|[€$£¥₹円元]", spaced)
    meanings = [set(_CURRENCIES[token]) for token in tokens if token in _CURRENCIES]
    return (set.intersection(*meanings) or set.union(*meanings)) if meanings else set()


def units_in(text: str, rates_only: bool = False) -> set[Unit]:
    """Every unit that a text mentions. A bare volume is both a volume and a flow per step."""
    folded = fold(text.replace("GBp", "pence")).replace("_", " ")
    is_money = bool(
        currencies_in(text) or _CENTS.search(folded) or words.PRICE.search(words_of(text))
    )
    units = _electric_units(folded, is_money)
    inches = re.sub(r"(?<=[(\[])in(?=[)\]])|\bin(?=/)", "inch", fold(text))
    for flow in find_units(inches, rates_only):
        bare = flow.text.removesuffix(" per step")
        is_divisor = re.search(rf"(?:/|\bper) ?{re.escape(bare)}", folded)
        if (is_money or is_divisor) and not flow.seconds and not flow.per_km2:
            cents = 0.01 if _CENTS.search(folded) else 1.0
            units.add(Unit("water-price", cents * 1e6 / flow.cubic_metres, f"money per {bare}"))
            if is_money and is_divisor:
                continue
        units.add(Unit("flow", flow.cubic_metres, flow.text, flow.seconds, flow.per_km2))
        if flow.per_km2 and "km" not in flow.text:  # a depth: 1 mm on a km2 is 1000 m3
            units.add(Unit("depth", flow.cubic_metres / 1000 * 86_400, flow.text, flow.seconds))
        elif not flow.seconds and not flow.per_km2:
            units.add(Unit("volume", flow.cubic_metres / 1e6, bare))
    for pattern, metres in _LENGTHS.items() if not units and not rates_only else ():
        if match := re.search(rf"(?:^|[ (\[,])({pattern})(?:$|[)\]])", folded):
            units.add(Unit("length", metres, match[1]))
    if re.search(r"(?<!\d)(?<!\d )%|\b(?:pct|per ?cent)\b", folded) and not rates_only:
        units.add(Unit("share", 0.01, "%"))
    return units


def _electric_units(folded: str, is_money: bool) -> set[Unit]:
    folded = re.sub(r"(k)ilo-?watts?|(m)egawatts?|(g)igawatts?", r"\1\2\3w", folded)
    folded = re.sub(r"w[- .·]?h(?:ours?|rs?|e)?(?![a-z])", "wh", folded)
    units = set()
    for match in re.finditer(r"([kmgt])wh(?![a-z])|(?<![a-z])([kmg])w(?![a-z])", folded):
        prefix = match[1] or match[2]
        name, size = f"{prefix.upper().replace('K', 'k')}W{'h' * bool(match[1])}", _PREFIXES[prefix]
        is_divisor = re.search(r"(?:/|per) ?$", folded[: match.start()])
        if not match[1]:
            units.add(Unit("other" if is_divisor else "power", size, name))
        elif not is_money and not is_divisor:
            per_hour = re.match(r" ?/ ?h(?![a-z])", folded[match.end() :])
            per_day = re.match(r" ?(?:/|per) ?d(?:ay)?(?![a-z])", folded[match.end() :])
            seconds = 3600.0 if per_hour else 86_400.0 if per_day else 0.0
            units.add(Unit("energy", size * 3600, name, seconds))
        elif _SCALED.search(folded):
            units.add(Unit("other", 1.0, f"a multiple of money per {name}"))
        elif _CENTS.search(folded):
            units.add(Unit("price", 0.01 / size, f"cents per {name}"))
        elif prefix == "k" and _has_unknown_money(folded[: match.start()]):
            units.add(Unit("other", 1.0, f"an unknown coin per {name}"))
        else:
            units.add(Unit("price", 1 / size, f"money per {name}"))
    return units


def _has_unknown_money(before: str) -> bool:
    """Prices per kWh are often in a hundredth of the currency, whose names are many."""
    money = re.search(r"[(\[] ?([^\s/(\[]+) ?/ ?$", before)
    return money is not None and not currencies_in(money[1]) and money[1] not in ("try", "cop")


def parse_unit(text: str, quantity: Quantity) -> Unit:
    """The unit that a user names."""
    asked = f"price {text}" if quantity in (PRICE, WATER_PRICE) else text
    units = [unit for unit in units_in(asked) if unit.dimension in quantity.dimensions]
    if len(units) != 1:
        raise ValueError(f"unknown unit {text!r} for a {quantity.name}; use {quantity.examples}")
    return units[0]
