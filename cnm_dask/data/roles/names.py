"""What names suggest. No other module keeps a list of such names.

Where a function takes `literal`, it then knows only the few names that every release has known.
Most patterns are matched against a name's words: in lower case, with one blank between them.
"""

import re

_CLOCK = re.compile(r"t|tt|times?|date|datetime|timestamp|time s|(?:sim|flow) time")
_SOLVER_CLOCK = re.compile(
    r"(?:cur|current|physical|solution|simulation|elapsed|valid|ocean|scrum|model|x) ?time"
    r"|physical time physical time|t coordinate|time ?(?:whole|value|counter|stamp|utc|sec|ms)"
    r"|date time(?: .*)?|timestamp start|yyyymm(?:dd(?:hh)?)?|mjd|decimal (?:year|date)"
)
# MPAS stamps a mean with the start of its interval, in a name such as xtime_startMonthly.
_INTERVAL_START = re.compile(r"xtime start\w*")
_OTHER_TIME = re.compile(r"(?:wall|world|cpu|clock|execution|delta) ?time|timestamp end")
# Names that mean time on a dimension, though on a column some of them mean a counter.
_STEP_AXIS = re.compile(r"t|times|snapshots?|step|timestep|frame")
_COUNTER = re.compile(
    r"(?:time ?|n|i)?steps?|nsteph|itimestep|(?:\w+ )?iter(?:ations?)?|iters per timestep|index"
    r"|(?:.* )?id|(?:node|cell|point|element|write|record|frame|sample|scan) ?(?:number|no|id)"
    r"|record|frame|"
)
_FLAG = re.compile(
    r"(?:is ?)?valid|(?:.* )?(?:flags?|mask|status|qc)|(?:qc|wetdry mask) .*|chc|quality"
    r"|vector type|typevector.*"
)
_ENSEMBLE = re.compile(r"member(?: id)?|ensemble|reali[sz]ation|trajectory")
# Names that mean an ensemble only on a dimension with several members.
_LIKELY_ENSEMBLE = re.compile(r"number|ens|members|ensemble member|reali[sz]ations|trajectories")
_RUN = re.compile(r"run|sample|sim(?:ulation)?|traj|seed")
# The groups capture the axis, which ParaView gives as a number.
_POSITION = re.compile(
    r"(?:coordinate|pos(?:ition)?)? ?([xyz])(?: ?(?:coordinate|mm|m))?|points ([012])"
)
_EXPORTED_POSITION = re.compile(
    r"(?:centroid|coords?|coordinates?|position)? ?([xyz])"
    r"(?: (?:coord|pos|position|[cµu]m|px|pix|pixels?))?"
)
_AXES = ("x", "y", "z", "r", "xx", "yy", "zz", "lat", "lon", "latitude", "longitude")
_LATITUDES = ("lat", "latitude", "nav_lat", "xlat")
# By quantity, the usual names of its coordinate, in lower case.
_QUANTITIES = {
    "latitude": r"lat|latitude",
    "longitude": r"lon|long|longitude",
    "level": r"lev|level|levelist|plev|pressure|pressure_level|isobaric|isobaricinhpa",
    "x": r"x",
    "y": r"y",
    "z": r"z",
}
# The further names of vertical coordinates, and those that mean one only with a unit of pressure.
_VERTICAL = re.compile(
    r"height|altitude|depth[tuvw]?|height_?above_?ground\d*|hybrid|olevel|z_?lev(?:el)?|z_t"
    r"|(?:isobaric|plev|lv_isbl)\d+|pfull"
)
_PRESSURE = re.compile(r"p|press?|z")
# The further names that models give to the positions on each of their grids.
_ON_GRIDS = {
    "latitude": r"(?:nav_|[xctu])?lat(?:itude|s)?(?:_(?:rho|psi|[uvtm0])|cell|edge|vertex)?",
    "longitude": r"(?:nav_|[xctu])?lon(?:g|gitude|s)?(?:_(?:rho|psi|[uvtm0])|cell|edge|vertex)?",
    "x": r"cell_x",
    "y": r"cell_y",
    "z": r"cell_z",
}
# A part's full name comes first. The short ones count only after the part before them.
_DATE_PARTS = {
    "year": ("year", "yyyy", "yr", "yy"),
    "month": ("month", "mon", "mo", "mm", "mth"),
    "day": ("day", "dd", "dy", "da"),
    "day of year": ("day of year", "doy", "dayofyear", "jday", "yday"),
    "hour": ("hour", "hh", "hr"),
    "minute": ("minute", "min", "mn", "mm", "mi"),
    "second": ("second", "sec", "ss"),
    "second of day": ("datesec",),
}


def is_clock(name: str, literal: bool = False) -> bool:
    """Whether a variable of this name may give the time stamps."""
    if name == "T":
        return False  # more often a temperature or a period
    patterns = (_CLOCK,) if literal else (_CLOCK, _SOLVER_CLOCK)
    return any(pattern.fullmatch(_words(name)) for pattern in patterns)


def is_interval_start(name: str) -> bool:
    return bool(_INTERVAL_START.fullmatch(_words(name)))


def is_about_time(name: str) -> bool:
    """Whether it names a time, or a part of a date, that cannot give the stamps by itself."""
    words = _words(name)
    full_names = {spellings[0] for spellings in _DATE_PARTS.values()}
    return bool(_OTHER_TIME.fullmatch(words)) or words == "doy" or words in full_names


def is_step_axis(name: str) -> bool:
    return bool(_STEP_AXIS.fullmatch(name.lower()))


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(_words(name)))


def is_flag(name: str) -> bool:
    return bool(_FLAG.fullmatch(_words(name)))


def is_validity(name: str) -> bool:
    """Whether it names a flag that is zero for the values to reject."""
    return name.lower() in ("valid", "isvalid")


def is_ensemble(name: str) -> bool:
    return bool(_ENSEMBLE.fullmatch(_words(name)))


def is_likely_ensemble(name: str) -> bool:
    return bool(_LIKELY_ENSEMBLE.fullmatch(_words(name)))


def is_run(name: str) -> bool:
    """Whether a numbered group, such as run_3, is named like a trajectory."""
    stem = _words(re.sub(r"\d+", "", name))
    return is_ensemble(stem) or bool(_RUN.fullmatch(stem))


def is_axis(name: str) -> bool:
    """Whether an array of this name holds positions."""
    return name.lower() in _AXES


def is_latitude(name: str) -> bool:
    return name.lower() in _LATITUDES


def is_vertical(name: str, is_pressure: bool) -> bool:
    patterns = (_VERTICAL, _PRESSURE) if is_pressure else (_VERTICAL,)
    return any(pattern.fullmatch(name.lower()) for pattern in patterns)


def is_component(name: str) -> bool:
    """Whether its labels choose among the quantities that one array holds."""
    return name.lower() in ("component", "variable")


def quantity_named(name: str) -> str | None:
    """Such as "latitude", "level" or "member", if this is one of its usual names."""
    if is_ensemble(name) or is_likely_ensemble(name):
        return "member"
    return _first_match(_QUANTITIES, name)


def position_on_grid(name: str) -> str | None:
    """Such as "latitude" for lat_rho, which is that of one of a model's grids."""
    return _first_match(_ON_GRIDS, name)


def axis_of_column(name: str, literal: bool = False) -> str | None:
    """x, y or z for a column of positions, and None for any other."""
    # x' is a fluctuation, and x+ a distance in wall units.
    if re.search(r"['+*]", name) or (literal and re.search(r"[(\[]", name)):
        return None
    if match := _POSITION.fullmatch(_words(name)):
        return match[1] or "xyz"[int(match[2])]
    match = None if literal else _EXPORTED_POSITION.fullmatch(_words(name))
    return match[1] if match else None


def is_date_part(name: str, part: str) -> bool:
    """Whether it names this part of a date, such as "month"."""
    return _words(name) in _DATE_PARTS[part]


def _first_match(patterns: dict[str, str], name: str) -> str | None:
    matches = (key for key, pattern in patterns.items() if re.fullmatch(pattern, name.lower()))
    return next(matches, None)


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower()).strip()
