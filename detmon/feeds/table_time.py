"""Finds the time in a table: one column of stamps, or a day and a time of day, each in one column or several."""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pyarrow as pa

from detmon.common.errors import InputError
from detmon.feeds import cells, clock_numbers, stamps
from detmon.feeds.column_names import words
from detmon.feeds.columns import plain
from detmon.feeds.context import Context
from detmon.feeds.grid import USUAL_POLLS
from detmon.feeds.layout import Role
from detmon.feeds.table_columns import TableColumns, is_other_time, may_hold_time, not_readings
from detmon.road.localtime import DAY

_SAMPLE = 24  # distinct values, which are enough to tell what a column holds
_NO_DAY = r"^(?:1899-12-3[01]|1900-01-0[01]|1970-01-01|12/3[01]/1899)[ T]"  # what programs put before a bare time
_TIME_OF_DAY = re.compile(r"(?i)\d\d?(:\d\d|[:.]\d\d[:.]\d\d([.,]\d+)?|(?= ?[ap]))\s*([ap]\.?m\.?)?(z|[+-][\d:]+)?")
_RANGE = re.compile(r"(?i)(.*?\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)( ?(?:-|\u2013|to) ?)(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)")
_END = r"\b(end|ending|endtime|enddate)\b"
_LENGTH = r"^(resolution|duration|interval|period)( length)?( in)?( s| sec| seconds| min| minutes)?$"
_DAY_PARTS = (("year", "yr", "yyyy"), ("month", "mon", "m", "mm"), ("day", "dayofmonth", "dom", "d", "dd"))
_CLOCK_PARTS = (("hour", "hr", "hourofday", "hh"), ("minute", "min", "minutes", "mm"), ("second", "sec", "seconds"))


@dataclass(frozen=True, slots=True)
class _Plan:
    """Positions of columns. A time of day without a day takes it from the file's name."""

    stamp: int | None = None
    day: tuple[int, ...] = ()  # one column, or year, month and day
    clock: tuple[int, ...] = ()  # one column, or hour, minute and perhaps second


class _Column:
    """A column's distinct values, and what they look like."""

    def __init__(self, column: pa.ChunkedArray) -> None:
        self.values, self.at = cells.distinct(column)
        if pa.types.is_duration(self.values.type):
            since = self.values.cast(pa.duration("s"), safe=False).cast(pa.int64())
            self.values = pa.array([_clock(x) for x in since.to_numpy(zero_copy_only=False)], pa.string())

    @cached_property
    def texts(self) -> list[str]:
        return _starts([re.sub(_NO_DAY, "", cell) for cell in cells.text(self.values).to_pylist()])

    @cached_property
    def sample(self) -> list[str]:
        spread = self.values.take(np.arange(0, len(self.values), len(self.values) // _SAMPLE + 1))
        return _starts([re.sub(_NO_DAY, "", cell) for cell in cells.text(spread).to_pylist() if cell])

    @cached_property
    def kind(self) -> str:
        """stamp, date, clock, number, or empty for anything else."""
        if not cells.is_flat(self.values.type) or not self.sample:
            return ""
        if np.mean([bool(_TIME_OF_DAY.fullmatch(cell)) for cell in self.sample]) >= 0.3:
            return "clock"
        if all(re.fullmatch(r"\d{4}-\d\d-\d\d[ T](?!00:00:00)\d\d:.*", cell) for cell in self.sample):
            return "stamp"
        numbers = cells.parse_numbers(pa.array(self.sample, pa.string()))[0]
        spreadsheet_stamps = (numbers > 30_000) & (numbers % 1 > 0)
        if np.mean((numbers >= 0) & (numbers <= clock_numbers.LARGEST)) > 0.7 and not spreadsheet_stamps.any():
            return "number"
        for order in ("month-first", "day-first"):
            found = stamps.parse(pa.array(self.sample, pa.string()), {"date_order": order})
            if (read := np.isfinite(found.seconds)).mean() >= 0.3:
                midnight = all(re.search(r"(?i)[ T](00?|12):00(:00[.0]*)?( ?am|z|[+-].*)", x) for x in self.sample)
                return "date" if midnight or not (found.seconds[read] % DAY).any() else "stamp"
        return ""

    @property
    def holds_days(self) -> bool:
        return self.kind in ("date", "stamp") or (self.kind == "number" and all(map(_serial_day, self.sample)))


class TableTime:
    """Reads the stamps of one file. Its first rows decide which columns hold them."""

    def __init__(self, file: str, names: Sequence[str], columns: TableColumns, context: Context) -> None:
        self._file, self._names, self._columns, self._context = file, names, columns, context
        order = context.settings.date_order
        self.dates = {"date_order": order} if order else context.memory
        self._pattern = context.settings.time_format or ""
        self._plan: _Plan | None = None
        self._way = ""
        self._table: dict[int, _Column] = {}
        self.problem = ""  # with the first stamp that could not be read

    @property
    def roles(self) -> dict[int, Role]:
        plan, names = self._plan or _Plan(self._columns.at.get("timestamp")), self._names
        roles = {} if plan.stamp is None else {plan.stamp: Role(names[plan.stamp], "timestamp", self.zone)}
        way = clock_numbers.WAYS.get(self._way, self._way)
        roles |= {at: Role(names[at], "offset from UTC") for role, at in self._columns.at.items() if role == "offset"}
        roles |= {at: Role(names[at], "date") for at in plan.day}
        return roles | {at: Role(names[at], "time of day", way or self.zone) for at in plan.clock}

    @property
    def _name(self) -> str:
        plan = self._plan or _Plan()
        return "" if (at := plan.clock[0] if plan.clock else plan.stamp) is None else self._names[at]

    @property
    def zone(self) -> str:
        """Of stamps without an offset."""
        return "UTC" if re.search(r"(?i)(utc|gmt)[)\]]?$", self._name) else self._context.zone

    @property
    def marks_end(self) -> bool:
        return bool(re.search(_END, words(self._name))) and "interval " not in self._way

    def read(self, table: pa.Table) -> tuple[stamps.Stamps, np.ndarray]:
        """The distinct stamps and each row's position among them."""
        self._rows, self._table = table, {}
        plan = self._plan or self._choose()
        self._plan = plan if len(table) else None
        if plan.stamp is not None:
            column = self._column(plan.stamp)
            ranges = column.values.type == pa.string() and any(
                map(_RANGE.fullmatch, cells.text(column.values[:3]).to_pylist())
            )
            values, at, pattern = pa.array(column.texts) if ranges else column.values, column.at, self._pattern
        else:
            pattern = self._pattern if _has_day(self._pattern) and _has_time(self._pattern) else ""
            pairs, at = cells.combinations([self._days(plan.day), self._times(plan.clock, pattern)])
            spelled = [f"{day} {time}" if day and time else "" for day, time in zip(*pairs, strict=True)]
            values = pa.array(spelled, pa.string())
        found = stamps.parse(values, self.dates, pattern or None)
        if "offset" in self._columns.at:
            found, at = stamps.with_offsets(found, at, cells.labels(table[self._columns.at["offset"]]))
        if not self.problem and len(unread := np.flatnonzero(np.isnan(found.seconds[at]))):
            self.problem = self._describe(
                unread[0], found.out_of_range is not None and found.out_of_range[at[unread[0]]]
            )
        return found, at

    def stated_interval(self) -> int | None:
        """The seconds that the rows last read cover, if a column of ends or of lengths gives all of them the same."""
        for at in self._columns.spare if self._plan and not self.marks_end else ():
            name, lengths = words(self._names[at]), np.zeros(0)
            if re.search(_END, name) and may_hold_time(name) and self._column(at).kind in ("stamp", "clock", "number"):
                lengths = self._until(at)
            elif re.search(_LENGTH, name) and at not in self.roles and len(sample := self._column(at).sample) == 1:
                lengths = np.array([_length(sample[0], name)])
            if len(lengths) and (lengths == lengths[0]).all():
                # An end may be the interval's last second or minute.
                return next((int(x) for x in lengths[0] + np.array([0, 1, 60]) if x >= 10 and x in USUAL_POLLS), None)
        return None

    def _until(self, end: int) -> np.ndarray:
        """Each row's seconds from its stamp to the time in another column, which is written in the same way."""
        assert self._plan is not None
        ends = copy.copy(self)
        ends._plan = replace(self._plan, clock=(end,)) if self._plan.clock else _Plan(end)
        (first, first_at), (last, last_at) = self.read(self._rows), ends.read(self._rows)
        return np.asarray((last.seconds[last_at] - first.seconds[first_at]) % DAY)

    def _describe(self, row: int, out_of_range: bool) -> str:
        tried = " and ".join(repr(self._names[at]) for at in self.roles)
        value = " ".join(cells.text(self._rows[at][row : row + 1].combine_chunks())[0].as_py() for at in self.roles)
        cause = "is out of range" if out_of_range else "cannot be read"
        return f"the stamp {cause} in column {tried}, as in {value[:80]!r}"

    def _column(self, at: int) -> _Column:
        if at not in self._table:
            self._table[at] = _Column(self._rows[at])
        return self._table[at]

    def _choose(self) -> _Plan:
        named, dated = (self._columns.at.get(role) for role in ("timestamp", "date"))
        if _has_day(self._pattern) and _has_time(self._pattern):
            return self._by_pattern(named, dated)
        kind = "" if named is None else self._column(named).kind
        kind = kind or "clock" * (named is not None and _has_time(self._pattern))
        if kind == "stamp" or not len(self._rows):
            return _Plan(named if named is not None else dated or 0)
        others = [at for at in self._columns.spare if may_hold_time(self._names[at])]
        days = [at for at in (dated, named if kind == "date" else None, *others) if at is not None]
        if named is None:  # a stamp under any name, as pandas writes its index
            days += [at for at in self._columns.spare[:1] if not is_other_time(self._names[at])]
        if "date" in self._context.settings.columns and dated is not None:
            days = [dated]
        stamp = next((at for at in days if self._column(at).kind == "stamp"), None)
        day = self._day_columns(days, dated)
        given = named is not None and plain(self._names[named]) == plain(
            self._context.settings.columns.get("timestamp", "?")
        )
        if named is not None and (kind == "clock" or (kind == "number" and (given or stamp is None))):
            return _Plan(None, day, (named,))
        if stamp is not None and not given:
            return _Plan(stamp)
        if (not given or kind == "date") and (clock := self._clock_columns([x for x in others if x not in day], day)):
            return _Plan(None, day, clock)
        if tried := [at for at in (named, *day[:1], dated, *others) if at is not None]:
            return _Plan(tried[0])
        raise InputError(f"{self._file}: {not_readings(', '.join(self._names))}")

    def _by_pattern(self, named: int | None, dated: int | None) -> _Plan:
        others = [at for at in self._columns.spare if may_hold_time(self._names[at])]
        tried = [at for at in (named, dated, *others) if at is not None] or [0]
        for at in tried:
            if np.isfinite(
                stamps.parse(pa.array(self._column(at).sample, pa.string()), {}, self._pattern).seconds
            ).any():
                return _Plan(at)
        if named is not None and (dated is not None or self._column(named).kind == "clock"):
            return _Plan(None, () if dated is None else (dated,), (named,))
        return _Plan(tried[0])

    def _day_columns(self, candidates: list[int], dated: int | None) -> tuple[int, ...]:
        if found := [at for at in candidates if self._column(at).kind in ("date", "stamp")]:
            return (found[0],)
        if len(parts := self._parts(_DAY_PARTS)) == len(_DAY_PARTS):
            return parts
        unusable = dated is None or (not self._column(dated).holds_days and stamps.date_in_name(self._file))
        return () if unusable or dated is None else (dated,)

    def _clock_columns(self, candidates: list[int], day: tuple[int, ...]) -> tuple[int, ...]:
        """Beside stamps at midnight, a column that never changes is the length of the interval, not its start."""
        parts = self._parts(_CLOCK_PARTS, but=day)
        if len(parts) > 1 and all(self._column(at).kind == "number" for at in parts):
            return parts
        bare_days = not any(":" in cell for at in day for cell in self._column(at).sample)
        candidates = [at for at in candidates if plain(self._names[at]) not in sum(_DAY_PARTS, ())]
        found = [at for at in candidates if self._column(at).kind in ("clock", "number")]
        found = [at for at in found if bare_days or len(self._column(at).sample) > 1]
        found.sort(key=lambda at: (len(self._column(at).sample) < 2, self._column(at).kind != "clock"))
        return tuple(found[:1])

    def _parts(self, spellings: tuple[tuple[str, ...], ...], but: tuple[int, ...] = ()) -> tuple[int, ...]:
        """The columns with these names, up to the first that is absent."""
        free = [*self._columns.spare, *(at for role, at in self._columns.at.items() if role == "date")]
        found = [
            next((at for at in free if at not in but and plain(self._names[at]) in names), -1) for names in spellings
        ]
        return tuple(found[: [*found, -1].index(-1)])

    def _joined(self, columns: tuple[int, ...], mark: str) -> cells.Labels:
        parts, at = cells.combinations([(self._column(i).texts, self._column(i).at) for i in columns])
        return [mark.join(cell.zfill(2) for cell in row) if all(row) else "" for row in zip(*parts, strict=True)], at

    def _days(self, columns: tuple[int, ...]) -> cells.Labels:
        if not columns:
            if found := stamps.date_in_name(self._file):
                return [stamps.spelled_date(found)], np.zeros(len(self._rows), np.int8)
            raise InputError(
                f"{self._file}: the stamps in column {self._name!r} have no date, and as numbers or dates are out of "
                "range; put a date such as 2026-03-02 in the file's name, or name its column in reading.columns"
            )
        days, at = self._joined(columns, "-")
        days = [_serial_day(day) or re.sub(r"(?i)[ t]\d\d?:\d\d.*$", "", day) for day in days]
        if _has_day(self._pattern) and not _has_time(self._pattern):
            midnights = stamps.parse(pa.array(days, pa.string()), {}, self._pattern).seconds
            days = [str(np.datetime64(int(x), "s"))[:10] if x == x else "" for x in midnights.tolist()]
        return days, at

    def _times(self, columns: tuple[int, ...], pattern: str) -> cells.Labels:
        if len(columns) > 1:
            return self._joined(columns, ":")
        column = self._column(columns[0])
        if pattern:  # a number has lost the zeros before it
            width = 6 if pattern.endswith("%H%M%S") else 4 if pattern.endswith("%H%M") else 0
            return [cell.zfill(width) if cell.isdigit() else cell for cell in column.texts], column.at
        if self._pattern in clock_numbers.WAYS or column.kind == "number":
            numbers = cells.parse_numbers(pa.array(column.texts, pa.string()))[0]
            self._way = self._way or self._find_way(column, numbers)
            return [_clock(x) for x in clock_numbers.seconds(numbers, self._way)], column.at
        if _has_time(self._pattern):
            spelled = pa.array([f"2000 {cell}" for cell in column.texts], pa.string())
            return [_clock(x % DAY) for x in stamps.parse(spelled, {}, f"%Y {self._pattern}").seconds], column.at
        return [re.sub(r"(?i)^(\d\d?)(?= ?[ap])", r"\1:00", cell) for cell in column.texts], column.at

    def _find_way(self, column: _Column, numbers: np.ndarray) -> str:
        if self._pattern in clock_numbers.WAYS:
            return self._pattern
        memory = self._context.memory
        if "clock_numbers" not in memory:
            ways = clock_numbers.possible_ways(column.sample, numbers, words(self._name), not self._context.piece)
            if len(ways) != 1:
                raise InputError(
                    f"{self._file}: it cannot be told how column {self._name!r} gives the time of day in numbers such "
                    f"as {column.sample[-1]}; set reading.time_format to one of "
                    f"{', '.join(f'{way!r}' for way in ways or clock_numbers.WAYS)}, or name the right column in "
                    "reading.columns"
                )
            memory["clock_numbers"] = ways[0]
        return str(memory["clock_numbers"])


def _has_day(pattern: str) -> bool:
    return bool(re.search(r"%[YyjdcxG]", pattern))


def _has_time(pattern: str) -> bool:
    return bool(re.search(r"%[HIcX]", pattern))


def _clock(seconds: float) -> str:
    return f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:02.0f}" if seconds == seconds else ""


def _length(spelled: str, name: str) -> float:
    """Seconds from 01:00:00, or from a number whose unit is in its column's name; NaN for anything else."""
    if found := re.fullmatch(r"(\d\d?):(\d\d):(\d\d)", spelled):
        return int(found[1]) * 3600 + int(found[2]) * 60 + int(found[3])
    unit = 60 if "min" in name else 1 if re.search(r"\bs", name) else np.nan
    return float(spelled) * unit if spelled.isdecimal() else np.nan


def _serial_day(spelled: str) -> str:
    """A spreadsheet's day number as a date; empty for anything else."""
    is_serial = re.fullmatch(r"[3-7]\d{4}", spelled)
    return str(date(1899, 12, 30) + timedelta(int(spelled))) if is_serial else ""


def _starts(spelled: list[str]) -> list[str]:
    """Of ranges such as 06:00-06:15. After a date that may be an offset, which unlike an end seldom changes."""
    ranges = [found for cell in spelled if (found := _RANGE.fullmatch(cell))]
    ends = {found[3] for found in ranges}
    if not ranges or not (len(ends) > 2 or ranges[0][2] != "-" or len(ranges[0][1]) <= len("00:00")):
        return spelled
    return [found[1] if (found := _RANGE.fullmatch(cell)) else cell for cell in spelled]
