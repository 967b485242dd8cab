"""Units of flow as headers spell them: a volume or a depth, perhaps per time, perhaps per area."""

import re
from dataclasses import dataclass, field

from hydro_env.records.words import fold
from hydro_env.spec import ACRE_FOOT_HM3, CFS_M3S

PER_MONTH = -1.0  # in place of its seconds, which vary
_ACRE_FOOT = ACRE_FOOT_HM3 * 1e6
_GALLON = 0.003785411784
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
# Cubic metres in each volume.
_VOLUMES = {
    r"hm3|mcm|mm3|cubic hectomet(?:er|re)s?": 1e6,
    r"km3|bcm": 1e9,
    r"gl|gigalit(?:er|re)s?": 1e6,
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
_DEPTHS = {r"mm": 1e-3, r"inch(?:es)?": 0.0254}
# Seconds in each time; 0 is the record's own step.
_TIMES = {
    r"s|se[ckg]|seconde?": 1.0,
    r"min|minute": 60.0,
    r"h|hr|hour": 3600.0,
    r"d|day|j|jour|tag|dia": 86_400.0,
    r"wk|week": 604_800.0,
    r"mo|mon|month|mois": PER_MONTH,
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


def _either(*tables: dict[str, float]) -> str:
    return "|".join(pattern for table in tables for pattern in table)


_PER = r"(?: ?/ ?| per | par |[ .·*])"
_UNIT = re.compile(
    rf"(?<![a-z0-9])(?:(?P<factor>{_either(_FACTORS)}) ?(?:of |x )?)?"
    rf"(?P<amount>{_either(_VOLUMES, _DEPTHS)})"
    rf"(?:{_PER}(?P<time>{_either(_TIMES)})(?:-1)?(?![a-z]))?"
    rf"(?P<area>{_PER}km-?2)?(?![a-z0-9/])"
)

# M is a thousand to some and a million to others.
_UNKNOWN_FACTOR = re.compile(r"(?<![a-z\d])(?:mm?|mil\.?|miles de|t|g) $")


@dataclass(frozen=True)
class FlowUnit:
    cubic_metres: float
    seconds: float
    per_km2: bool
    text: str = field(compare=False)


def _look_up(table: dict[str, float], text: str | None) -> float | None:
    return next((v for pattern, v in table.items() if re.fullmatch(pattern, text or "")), None)


def find_units(text: str, rates_only: bool = False) -> set[FlowUnit]:
    """Every unit of flow that a text mentions."""
    text = re.sub(r"(?<=[a-z])(\^|\*\*)", "", fold(text)).replace("_", " ").replace("\u2212", "-")
    for shorthand, spelt in _SHORTHANDS.items():
        text = re.sub(rf"(?<![a-z])(?:{shorthand})(?![a-z])(?:-1)?", spelt, text)
    units = set()
    for match in _UNIT.finditer(text):
        depth = _look_up(_DEPTHS, match["amount"])
        size = depth * 1e6 if depth else _look_up(_VOLUMES, match["amount"]) or 0.0
        bare = not match["time"] and (rates_only or match["amount"] in ("l", "gal", "cum"))
        # A figure before the unit that is no known factor makes it a quantity, or a scaled unit.
        quantity = re.search(r"(?<![a-z\d])\d+([.,^]\d+)? ?[x*]? ?$", text[: match.start()])
        if _UNKNOWN_FACTOR.search(text[: match.start()]):
            continue
        if not bare and not (quantity and (rates_only or quantity[0].startswith(("10", "0.")))):
            size *= _look_up(_FACTORS, match["factor"]) or 1.0
            seconds = _look_up(_TIMES, match["time"]) or 0.0
            name = match[0] if match["time"] else f"{match[0]} per step"
            units.add(FlowUnit(size, seconds, bool(depth or match["area"]), name))
    return units
