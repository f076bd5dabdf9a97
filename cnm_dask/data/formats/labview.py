"""LabVIEW's measurement files (.lvm): segments of rows, each perhaps under a header of its own.

A row has a column X_Value before the first channel or before each, and may end in a comment. Where
X_Value is empty, sample i of a segment was taken at X0 + i Delta_X.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.formats.text import columns_of
from cnm_dask.data.formats.text_header import name_and_unit
from cnm_dask.data.formats.text_rows import NoRows, NumberedLine, parse_rows, require_whole_end
from cnm_dask.data.roles.columns import ROW, Table
from cnm_dask.data.roles.role import STAMPS, Role, declare_role
from cnm_dask.errors import InputError

_CLOCK = "X_Value"
_AT_OTHER_TIMES = Role("omitted", "it was sampled at other times than the longest channel")


@dataclass
class _Segment:
    header: dict[str, list[str]]  # the cells of each line by its first, so by the rows' columns
    rows: list[NumberedLine] = field(default_factory=list)

    def stated(self, key: str, column: int) -> str:
        """What the header states for the channel in this column, or else an empty string."""
        return "".join(self.header.get(key, [])[column : column + 1]).strip()

    def number(self, key: str, column: int) -> float:
        return float(self.stated(key, column).replace(",", ".") or "nan")


def read_segments(path: Path, lines: list[str]) -> list[Table]:
    """A table for each run of segments that follow each other in time."""
    separator = "," if any(line.startswith("Separator,") for line in lines[:20]) else "\t"
    segments = [segment for segment in _segments(lines, separator) if segment.rows]
    if not segments:
        raise NoRows(path)
    first = segments[0]
    labels = [
        label.strip() or f"column_{index}"
        for index, label in enumerate(first.header[_CLOCK])
        if label.strip() != "Comment"
    ]
    for segment in segments:
        if segment.header[_CLOCK] != first.header[_CLOCK]:
            raise InputError(
                f"From line {segment.rows[0][0]} on, {path} holds other channels. Save each set of "
                "channels in a file of its own."
            )
    rows = [row for segment in segments for row in segment.rows]
    for index, (number, line) in enumerate(rows):
        if line.count(separator) >= len(labels) or (separator != "," and "," in line):
            without_comment = line.split(separator)[: len(labels)]
            plain = separator.join(without_comment)
            rows[index] = (number, plain if separator == "," else plain.replace(",", "."))
    require_whole_end(path, lines, rows)
    cells = parse_rows(path, rows, separator).reindex(columns=range(len(labels)))

    channels = [index for index, label in enumerate(labels) if label != _CLOCK]
    longest = max(channels, key=lambda index: cells[index].count())
    stray = [index for index in channels if _has_other_times(first, cells, labels, index, longest)]
    kept = [index for index in channels if index not in stray]
    columns, unread = columns_of(
        path,
        [_with_unit(labels[index], first.stated("Y_Unit_Label", index)) for index in kept],
        cells[kept].set_axis(range(len(kept)), axis=1),
        rows,
    )
    unread |= {labels[index]: _AT_OTHER_TIMES for index in stray}

    written_times = cells[_clock_of(labels, longest)].to_numpy(float)
    times, runs = _times_and_runs(segments, written_times, longest)
    if np.isfinite(times).all():
        columns = {_CLOCK: xr.Variable(ROW, times), **columns}
        declare_role(columns[_CLOCK], STAMPS)
    tables = []
    for start, stop in zip(runs, [*runs[1:], len(rows)], strict=True):
        n_lost = np.nan_to_num(segments[-1].number("Samples", longest)) - len(segments[-1].rows)
        n_lost = max(0, int(n_lost)) if stop == len(rows) else 0
        table = Table(
            {name: column[start:stop] for name, column in columns.items()},
            unread,
            listed=[*columns, *unread],
            n_rows=stop - start + n_lost,
            left_out={"the file ends before them": n_lost},
        )
        tables.append(table)
    return tables


def _segments(lines: list[str], separator: str) -> list[_Segment]:
    """The rows of a segment run from the line of labels to the next header."""
    segments: list[_Segment] = []
    header: dict[str, list[str]] = {}
    is_header = True
    is_special = False
    for row in enumerate(lines, start=1):
        _, line = row
        if not is_header and not is_special and line[:1].isdigit():  # spares most rows the rest
            segments[-1].rows.append(row)
        elif is_special or line.startswith("***Start_Special"):
            is_special = not line.startswith("***End_Special")
        elif is_header or line.startswith(("Channels", "Notes", "Test_", "UUT_", _CLOCK)):
            cells = line.rstrip(separator).split(separator)
            header[cells[0]] = cells
            is_header = cells[0] != _CLOCK
            if not is_header:
                segments.append(_Segment(dict(header)))
        elif line.strip("\t, \x1a"):
            segments[-1].rows.append(row)
    return segments


def _with_unit(label: str, unit: str) -> str:
    _, unit_in_label = name_and_unit(label)
    return f"{label}[{unit}]" if unit and not unit_in_label else label


def _clock_of(labels: list[str], channel: int) -> int:
    return channel - 1 if labels[channel - 1] == _CLOCK else 0


def _has_other_times(
    segment: _Segment, cells: pd.DataFrame, labels: list[str], channel: int, longest: int
) -> bool:
    if cells[channel].isna().all():
        return False
    times = cells[_clock_of(labels, channel)]
    if (times.notna() & (times != cells[_clock_of(labels, longest)])).any():
        return True
    # The steps mean nothing if each segment has a single row.
    difference = segment.number("Delta_X", channel) - segment.number("Delta_X", longest)
    return abs(difference) > 0 and segment.number("Samples", longest) > 1


def _times_and_runs(
    segments: list[_Segment], written_times: np.ndarray, channel: int
) -> tuple[np.ndarray, list[int]]:
    """The time of each row, and the rows at which time starts again.

    A segment that counts from the start again is placed by the date and time in its header.
    """
    times = written_times.copy()
    runs = [0]
    origin = segments[0]
    start = 0
    for segment in segments:
        part = times[start : start + len(segment.rows)]
        if np.isnan(part).all():
            step = segment.number("Delta_X", channel) or np.nan
            part[:] = np.nan_to_num(segment.number("X0", channel)) + step * np.arange(len(part))
        if start and part[0] <= times[start - 1]:
            delay = (_began(segment, channel) - _began(origin, channel)) / np.timedelta64(1, "s")
            if times[runs[-1]] + delay > times[start - 1]:
                part += times[runs[-1]] + delay - part[0]
            else:
                runs.append(start)
                origin = segment
        start += len(part)
    return times, runs


def _began(segment: _Segment, channel: int) -> np.datetime64:
    written = f"{segment.stated('Date', channel)} {segment.stated('Time', channel)}"
    return pd.to_datetime(written.replace(",", "."), errors="coerce").to_datetime64()
