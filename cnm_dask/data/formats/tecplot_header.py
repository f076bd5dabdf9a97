"""What the header of a Tecplot text file states. Many other programs write such headers too."""

import re

_QUOTED_LABELS = re.compile(r'VARIABLES\s*=((?:\s*,?\s*"[^"]*")+)', re.I)
_BARE_LABELS = re.compile(r"VARIABLES\s*=(.*?)(?:\b(?:ZONE|\w*AUXDATA)\b|\Z)", re.I | re.S)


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
    if not has_zone(header):
        return None
    without_titles = re.sub(r'"[^"]*"', "", header)
    match = re.search(r"\b(?:N|NODES)\s*=\s*(\d+)", without_titles, re.I)
    return int(match[1]) if match else None
