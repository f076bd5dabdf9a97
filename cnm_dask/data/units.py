"""Whether two spellings name one unit, as "m**2 s**-2" and "m2/s2" do.

A spelling is taken apart into symbols and their powers. Nothing is ever converted but a level.
"""

import re
from collections import Counter

# For each unit, its other spellings in lower case. A symbol's own case counts, as in mPa and MPa.
_SPELLINGS = {
    "m": "meter meters metre metres gpm",
    "mm": "millimeter millimeters millimetre millimetres",
    "cm": "centimeter centimeters centimetre centimetres",
    "km": "kilometer kilometers kilometre kilometres",
    "ft": "foot feet",
    "s": "sec second seconds",
    "h": "hr hour hours",
    "d": "day days",
    "kg": "kilogram kilograms",
    "W": "watt watts",
    "Pa": "pa pascal pascals",
    "hPa": "hpa hectopascal hectopascals mb mbar millibar millibars",
    "K": "k kelvin kelvins degk degreek degreesk degreekelvin degreeskelvin",
    "degC": "degc °c celsius degreec degreesc degreecelsius degreescelsius",
    "%": "percent",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
_DERIVED = {
    "N": {"kg": 1, "m": 1, "s": -2},
    "Pa": {"kg": 1, "m": -1, "s": -2},
    "J": {"kg": 1, "m": 2, "s": -2},
    "W": {"kg": 1, "m": 2, "s": -3},
}
_FACTOR = re.compile(r"(/?)([A-Za-z%°µ]+)([-+]?\d+)?")
_SUPERSCRIPTS = str.maketrans("⁻¹²³", "-123")
_PASCALS = {"Pa": 1.0, "hPa": 100.0, "kPa": 1000.0}
_KNOWN = _SPELLINGS.keys() | _PASCALS.keys()


def same_unit(first: object, other: object) -> bool:
    powers = [_powers(str(unit)) for unit in (first, other)]
    first_left, other_left = (
        {symbol: power for symbol, power in each.items() if power} for each in powers
    )
    # A ratio of masses is none of moles, though either may be written as 1.
    if not first_left and all(powers):
        return powers[0] == powers[1]
    return first_left == other_left


def are_in_conflict(first: object, other: object) -> bool:
    """Whether both are known units, and differ. Those of levels are often just words."""
    are_known = (any(same_unit(unit, name) for name in _KNOWN) for unit in (first, other))
    return all(are_known) and not same_unit(first, other)


def in_pascals(unit: object) -> float | None:
    """The size of a unit of pressure, or None for any other unit."""
    return next((size for name, size in _PASCALS.items() if same_unit(unit, name)), None)


def _powers(unit: str) -> dict[str, int]:
    """The power of each symbol, or 0 if it cancels. What cannot be taken apart is one symbol."""
    text = re.sub(r"\*\*|[\^{}]", "", unit.translate(_SUPERSCRIPTS))
    text = re.sub(r"(?i)\b(deg(?:rees?)?)[ _]", r"\1", text)
    text = re.sub(r"\s*/\s*|\s+per\s+", " /", text)
    powers: Counter[str] = Counter()
    for factor in re.findall(r"[^\s*.·]+", text):
        if factor == "1":
            continue
        match = _FACTOR.fullmatch(factor)
        if match is None:
            return {unit.strip(): 1}
        symbol = _SYMBOLS.get(match[2].lower(), match[2])
        power = int(match[3] or 1) * (-1 if match[1] else 1)
        for base, base_power in _DERIVED.get(symbol, {symbol: 1}).items():
            powers[base] += power * base_power
    return dict(powers)
