"""What the header of a Tecplot text file states. Many other programs write such headers too."""

import re
from math import prod

_QUOTED_LABELS = re.compile(r'VARIABLES\s*=((?:\s*,?\s*"[^"]*")+)', re.I)
_BARE_LABELS = re.compile(r"VARIABLES\s*=(.*?)(?:\b(?:ZONE|\w*AUXDATA)\b|\Z)", re.I | re.S)
# Titles and comments, in which i=3 is no size.
_FREE_TEXT = re.compile(r"""#.*|"[^"]*"|'[^'\n]*'|(?<=\bT=)\w+=\w+""")


def tecplot_labels(header: str) -> list[str]:
    """The labels after VARIABLES=, or an empty list."""
    if match := _QUOTED_LABELS.search(header):
        return re.findall(r'"([^"]*)"', match[1])
    if match := _BARE_LABELS.search(header):
        return re.findall(r"[^\s,]+", match[1])
    return []


def has_zone(header: str) -> bool:
    return bool(re.search(r"^\s*ZONE\b", header, re.I | re.M))


def solution_time(header: str) -> float | None:
    match = re.search(r"SOLUTIONTIME\s*=\s*([-+.\dE]+)", header, re.I)
    return float(match[1]) if match else None


def count_nodes(header: str) -> int | None:
    """The number of nodes in a zone of finite elements, or None for any other header."""
    return next(iter(_sizes(header, "N|NODES")), None)


def count_points(header: str) -> int:
    """The number of rows that a zone of either kind must have, or 1 if none is stated."""
    return count_nodes(header) or prod(_sizes(header, "[IJK]"))


def _sizes(header: str, keys: str) -> list[int]:
    settings = _FREE_TEXT.sub("", header)
    zone = re.search(r"^\s*ZONE[\s,]+\w+\s*=.*", settings, re.I | re.M | re.S)
    sizes = re.findall(rf"\b(?:{keys})\s*=\s*(\d+)", zone[0] if zone else "", re.I)
    return list(map(int, sizes))
