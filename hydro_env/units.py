"""Conversions to the units used inside: hm3, m3/s, m, MW and MWh."""

FOOT_M = 0.3048
CFS_M3S = FOOT_M**3
ACRE_FOOT_HM3 = 43_560 * FOOT_M**3 / 1e6

VOLUME_HM3 = {
    "hm3": 1.0,
    "m3": 1e-6,
    "km3": 1e3,
    "af": ACRE_FOOT_HM3,
    "taf": 1e3 * ACRE_FOOT_HM3,
}

# A key's ending states its unit: {other ending: (standard ending, factor)}.
KEY_ENDINGS: dict[str, tuple[str, float]] = {
    **{f"_per_{unit}": ("_per_hm3", 1 / factor) for unit, factor in VOLUME_HM3.items()},
    **{f"_{unit}": ("_hm3", factor) for unit, factor in VOLUME_HM3.items()},
    "_cfs": ("_m3s", CFS_M3S),
    "_hm3_per_day": ("_m3s", 1e6 / 86_400),
    "_taf_per_day": ("_m3s", VOLUME_HM3["taf"] * 1e6 / 86_400),
    "_ft": ("_m", FOOT_M),
}


def standard_key(key: str) -> tuple[str, float]:
    """Return a key as it is spelt in standard units, and the factor that converts its value."""
    for ending, (standard, factor) in KEY_ENDINGS.items():
        if key.endswith(ending):
            return key.removesuffix(ending) + standard, factor
    return key, 1.0
