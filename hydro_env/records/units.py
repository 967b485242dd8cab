"""Quantities, and their units and currencies as files spell them."""

import re
from dataclasses import dataclass, field

from babel.numbers import list_currencies

from hydro_env.records import words
from hydro_env.records.words import fold, words_of
from hydro_env.spec import ACRE_FOOT_HM3, CFS_M3S, FOOT_M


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

    @property
    def is_money(self) -> bool:
        return self.words is words.PRICE

    def units_in(self, text: str, rates_only: bool = False) -> set[Unit]:
        return {unit for unit in units_in(text, rates_only) if unit.dimension in self.dimensions}

    def parse_unit(self, text: str) -> Unit:
        """The unit that a user names."""
        if len(units := self.units_in(f"price {text}" if self.is_money else text)) != 1:
            raise ValueError(f"unknown unit {text!r} for a {self.name}; use {self.examples}")
        return units.pop()


FLOW = Quantity("flow", "m3/s", ("flow",), "m3/s, cfs, l/s, hm3, af, taf/day or mm/day", words.FLOW)
VOLUME = Quantity("volume", "hm3", ("volume",), "hm3, m3, af or taf", words.STORAGE)
PRICE = Quantity("price", "per MWh", ("price",), "EUR/MWh or cent/kWh", words.PRICE)
POWER = Quantity("power", "MW", ("power", "energy"), "MW, kW or MWh", words.POWER)
LEVEL = Quantity("level", "m", ("length",), "m, cm or ft", words.LEVEL)
DEPTH_RATE = Quantity("evaporation", "mm/day", ("depth",), "mm/day or inches", words.EVAPORATION)
WATER_PRICE = Quantity("water-price", "per hm3", ("water-price",), "EUR/m3 or $/af", words.PRICE)
NUMBER = Quantity("number", "", ("share",), "%")
_ALL = FLOW, PRICE, VOLUME, POWER, LEVEL, DEPTH_RATE, WATER_PRICE, NUMBER
QUANTITIES = {quantity.name: quantity for quantity in _ALL}

PER_MONTH = -1.0  # in place of its seconds, which vary
_ACRE_FOOT, _GALLON = ACRE_FOOT_HM3 * 1e6, 0.003785411784
_SHORTHANDS = {
    r"cms|cumecs?|m3s|m3ps|mc/s|\u043c3/\u0441": "m3/s",
    r"ksfd|kcfs[- ]days?": "thousand sfd",
    r"cfs[- ]days?|second[- ]foot[- ]days?": "sfd",
    r"gpm": "gal/min",
    r"kac(?=-f)": "thousand ac",
    r"m3d": "m3/d",
    r"kcfs": "thousand ft3/s",
    r"cfs|cusecs?|ft3s": "ft3/s",
    r"lps": "l/s",
    r"mgd": "million gal/d",
    r"mld": "ml/d",
}
# Cubic metres in each volume, and in each depth over a square kilometre.
_VOLUMES = {
    r"hm3|mcm|mm3|cubic hectomet(?:er|re)s?|gl|gigalit(?:er|re)s?": 1e6,
    r"km3|bcm": 1e9,
    r"maf": 1e6 * _ACRE_FOOT,
    r"dam3|ml|megalit(?:er|re)s?": 1e3,
    r"m3|cu\.? ?m|cubic met(?:er|re)s?|metres? cubes?": 1.0,
    r"ha[- .]m|hectare[- ]met(?:er|re)s?": 1e4,
    r"ft3|cubic f(?:ee|oo)t|cu\.? ?ft": CFS_M3S,
    r"mcft": 1e6 * CFS_M3S,
    r"bcf|tmc(?:ft)?": 1e9 * CFS_M3S,
    r"sfd": 86_400 * CFS_M3S,
    r"taf|kaf": 1e3 * _ACRE_FOOT,
    r"af|ac(?:re)?[- ]?f(?:ee|oo)?t": _ACRE_FOOT,
    r"(?:us )?gal(?:lons?)?": _GALLON,
    r"mgal": 1e6 * _GALLON,
    r"imp(?:erial)?\.? gal(?:lons?)?": 0.00454609,
    r"l|dm3|lit(?:er|re)s?": 1e-3,
}
_DEPTHS = {r"mm": 1e3, r"inch(?:es)?": 25.4e3}
# Seconds in each time; 0 is the record's own step.
_TIMES = {
    r"s|se[ckg]|seconde?": 1.0,
    r"min|minute": 60.0,
    r"h|hr|hour": 3600.0,
    r"d|day|j|jour|tag|dia": 86_400.0,
    r"wk|week": 604_800.0,
    r"mo|mon|month|mois|mes": PER_MONTH,
    r"a|yr?|year": 365.25 * 86_400,
    r"step": 0.0,
}
_FACTORS = {
    r"thousands?|tsd\.?|k |1[, ]?000s?|'?000s?|10\^?3|1e3": 1e3,
    r"\u4e07": 1e4,
    r"millions?|mio\.?|mill\.?|mln\.?|10\^?6|1e6": 1e6,
    r"\u4ebf": 1e8,
    r"billions?|bn|mrd\.?|10\^?9|1e9": 1e9,
}
_PER = r"(?: ?/ ?| per | par |[ .·*])"
_WATER = re.compile(
    rf"(?<![a-z0-9])(?:(?P<factor>{'|'.join(_FACTORS)}) ?(?:of |x )?)?"
    rf"(?P<amount>{'|'.join(_VOLUMES | _DEPTHS)})"
    rf"(?:{_PER}(?P<time>{'|'.join(_TIMES)})(?:-1)?(?![a-z]))?"
    rf"(?P<area>{_PER}km-?2)?(?![a-z0-9/])"
)
_LENGTHS = {r"m|met(?:er|re)s?|masl|m ?a\.?s\.?l\.?": 1.0, "cm": 0.01, r"ft|feet|foot": FOOT_M}
_PREFIXES = {"k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
AN_AMOUNT = r"(?<![\w^/-])(?!1[, ]?000\b)\d[\d.,]* ?[a-z€$£]\S*"

_DOLLARS = "USD CAD AUD NZD MXN CLP COP ARS SGD $"
_CODES = "EUR USD CAD AUD NZD GBP NOK SEK DKK CHF PLN CZK HUF BRL MXN CLP JPY CNY INR KRW ZAR"
_CURRENCIES = {code.lower(): {code} for code in _CODES.split()} | {
    word: set(codes.split())
    for spellings, codes in {
        "€ euro euros": "EUR", "$ dollar dollars": _DOLLARS, "£ pence": "GBP", "zl": "PLN",
        "kr ore": "NOK SEK DKK ISK", "rs paise \u20b9": "INR", "kc": "CZK", "rappen": "CHF",
        "\u00a5 yen yuan \u5186 \u5143": "JPY CNY", "r$": "BRL", "us$": "USD", "c$": "CAD",
        "a$": "AUD", "nz$": "NZD", "peso pesos": "MXN CLP COP ARS PHP UYU",
    }.items()
    for word in spellings.split()
}  # fmt: skip
_CENTS = re.compile(
    r"(?<![a-z])(?:(?:euro?|us)?c(?:ent(?:ime)?s?|ts?)|(?:eur|us|usd)c|ceur|ore|pence|rp|rappen|snt|"
    r"centimos?|centavos?|paise|gr|groszy)(?![a-z])|¢|(?<![a-z])[cp](?= ?(?:€|eur)? ?(?:/|per ))"
)


def currencies_in(text: str) -> set[str]:
    """The currencies that a text may mean: "$" is any dollar, unless a code says which.

    Many codes are words too, such as MAD, so those count only where a currency must stand.
    """
    spaced = words_of(text).replace("price", "price ").replace("_", " ")
    tokens = re.findall(r"(?<![a-z])(?:r|us|c|a|nz)\$|[a-z]+|[€$£¥₹円元]", spaced)
    meanings = [_CURRENCIES[token] for token in tokens if token in _CURRENCIES]
    places = r"(?:^|[(\[]|price +)([a-z]{3})(?:$|[)\]])|\b([a-z]{3}) ?(?:/|per | )\s?[kmg] ?wh"
    codes = {"".join(code).upper() for code in re.findall(places, spaced)}
    codes = (codes | set(re.findall(r"\d ([A-Z]{3})\b", text))) - {"ALL", "TOP"}
    meanings += [{code} for code in codes if code in list_currencies()]
    return (set.intersection(*meanings) or set.union(*meanings)) if meanings else set()


def _look_up(table: dict[str, float], text: str | None) -> float:
    return next((v for pattern, v in table.items() if re.fullmatch(pattern, text or "")), 0.0)


def units_in(text: str, rates_only: bool = False) -> set[Unit]:
    """Every unit that a text mentions. A bare volume is both a volume and a flow per step."""
    folded = fold(text.replace("GBp", "pence")).replace("_", " ")
    coin = 0.01 if _CENTS.search(folded) else 1.0
    is_money = bool(currencies_in(text) or coin < 1 or words.PRICE.search(words_of(text)))
    units = _electric_units(folded, is_money, coin)
    spelt = re.sub(r"(?<=[(\[])in(?=[)\]])|\bin(?=/)", "inch", folded)
    spelt = re.sub(r"(?<=[a-z])(\^|\*\*)", "", spelt)
    for shorthand, in_full in _SHORTHANDS.items():
        spelt = re.sub(rf"(?<![a-z])(?:{shorthand})(?![a-z])(?:-1)?", in_full, spelt)
    for match in _WATER.finditer(spelt):
        before, depth = spelt[: match.start()], _look_up(_DEPTHS, match["amount"])
        # A figure before the unit makes it an amount. M is a thousand to some, to others a million.
        amount = re.search(r"(?<![a-z\d])\d+([.,^]\d+)? ?[x*]? ?$", before)
        is_scaled = re.search(r"(?<![a-z\d])(?:mm?|t|g|(?:10|0\.)[\d.,^]* ?[x*]?) $", before)
        is_bare = not match["time"] and (rates_only or match["amount"] in ("l", "gal", "cum"))
        if is_bare or is_scaled or (amount and rates_only):
            continue
        size = depth or _look_up(_VOLUMES, match["amount"])
        size *= _look_up(_FACTORS, match["factor"]) or 1
        seconds, per_km2 = _look_up(_TIMES, match["time"]), bool(depth or match["area"])
        is_volume, is_divisor = not seconds and not per_km2, re.search(r"(?:/|\bper) ?$", before)
        if is_volume and (is_money or is_divisor):
            units.add(Unit("water-price", coin * 1e6 / size, f"money per {match[0]}"))
        if is_volume and is_money and is_divisor:
            continue
        units.add(Unit("flow", size, match[0] + " per step" * (not seconds), seconds, per_km2))
        if depth:
            units.add(Unit("depth", size / 1000 * 86_400, match[0], seconds))
        elif is_volume:
            units.add(Unit("volume", size / 1e6, match[0]))
    for pattern, metres in _LENGTHS.items() if not units and not rates_only else ():
        if length := re.search(rf"(?:^|[ (\[,])({pattern})(?:$|[)\]])", folded):
            units.add(Unit("length", metres, length[1]))
    if re.search(r"(?<!\d)(?<!\d )%|\b(?:pct|per ?cent)\b", folded) and not rates_only:
        units.add(Unit("share", 0.01, "%"))
    return units


def _electric_units(folded: str, is_money: bool, coin: float) -> set[Unit]:
    folded = re.sub(r"(k)ilo-?watts?|(m)egawatts?|(g)igawatts?", r"\1\2\3w", folded)
    folded = re.sub(r"w[- .·]?h(?:ours?|rs?|e)?(?![a-z])", "wh", folded)
    units = set()
    for match in re.finditer(r"([kmgt])wh(?![a-z])|(?<![a-z])([kmg])w(?![a-z])", folded):
        prefix, before = match[1] or match[2], folded[: match.start()]
        name, size = f"{prefix.upper().replace('K', 'k')}W{'h' * bool(match[1])}", _PREFIXES[prefix]
        is_divisor = re.search(r"(?:/|per) ?$", before)
        # Prices per kWh are often in a hundredth of the currency, whose names are many.
        money = re.search(r"[(\[] ?([^\s/(\[]+) ?/ ?$", before)
        if not match[1]:
            units.add(Unit("other" if is_divisor else "power", size, name))
        elif not is_money and not is_divisor:
            per = re.match(r" ?(?:/|per) ?([a-z]+)", folded[match.end() :])
            units.add(Unit("energy", size * 3600, name, _look_up(_TIMES, per and per[1])))
        elif prefix == "k" and coin == 1 and money and not currencies_in(money[1]):
            units.add(Unit("other", 1.0, f"an unknown coin per {name}"))
        else:
            units.add(Unit("price", coin / size, f"{'cents' if coin < 1 else 'money'} per {name}"))
    return units


def measures_in(text: str) -> set[object]:
    """The units and currencies that a text states. "Capacity 900 hm3" is a fact: it states none."""
    lines = re.sub(AN_AMOUNT, "", fold(text)).splitlines()
    return {own for line in lines for own in (*units_in(line.lstrip("%")), *currencies_in(line))}
