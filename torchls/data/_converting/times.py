"""Cells as seconds since 1970: Unix times, spreadsheets' days, and dates as usually spelled."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls.data._converting.arrays import split_dates, split_numbers, time_columns
from torchls.data._converting.arrow import to_numpy
from torchls.data._converting.numbers import looks_numeric, try_cast
from torchls.errors import DataError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE_AND_CLOCK = r"^(?P<date>.*?)(?:(?:T|,?\s+(?:at\s+)?)(?P<clock>\d{1,2}:\d\d.*))?$"
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-6]\d))?\s*(?:([ap])\.?m\.?)?\s*"
    r"(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?"
)
_EITHER_ORDER = re.compile(r"(\d\d?)[/-](\d\d?)[/-](\d\d|\d{4})\b")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_LARGEST_SECONDS = 10**11  # the year 5138: larger numbers count milli-, micro- or nanoseconds
_BILLION = 10**9
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": _BILLION}
# Spreadsheets count days from 30 December 1899. Those of 1954 to 2064 are taken for such unasked.
_SPREADSHEET_1970, _LAST_SPREADSHEET_DAY, _USUAL_DAYS = 25_569, 2_958_465, (20_000, 60_000)

_UNREADABLE = "the time is missing, or is no number or date"
_AMBIGUOUS = "the date could have its day or its month first; set date_order to 'dmy' or 'mdy'"


def looks_like_time(cell: str) -> bool:
    """For columns with no name, so a number must be too large to be anything else."""
    if re.fullmatch(r"\d+(\.\d+)?", cell):
        return float(cell) >= 1e8 or _COMPACT_DATE.fullmatch(cell) is not None
    parts = re.match(_DATE_AND_CLOCK, cell[:80])
    day = parts["date"] if parts else ""
    return any(_days(day, order) is not None for order in ("dmy", "mdy"))


def looks_like_spreadsheet_date(cell: str) -> bool:
    found = re.fullmatch(r"(\d{5})([.,]\d+)?", cell)
    return found is not None and _USUAL_DAYS[0] <= int(found[1]) < _USUAL_DAYS[1]


class Moments(NamedTuple):
    seconds: np.ndarray  # int64
    nanoseconds: np.ndarray | None  # past those
    faults: dict[str, np.ndarray]  # by reason, masks of the cells that are bad


class Times:
    """How one file writes its times, as far as the option and its first cells settle that."""

    def __init__(self, sample: pa.Array, date_order: str, unit: str = "auto") -> None:
        self._order, self.unit, self._compact = date_order, unit, False
        if pa.types.is_temporal(sample.type):
            return
        opening = [str(cell) for cell in sample[:100].to_pylist() if cell not in (None, "")]
        if date_order == "auto" and any(map(_EITHER_ORDER.match, opening)):
            self._order = _proven_order(sample.drop_null().unique().to_pylist())
        if unit == "auto" and opening:
            self._compact = all(map(_COMPACT_DATE.fullmatch, opening))
            if any(map(looks_like_spreadsheet_date, opening)):
                cells = map(str, sample.drop_null().unique().to_pylist())
                if all(map(looks_like_spreadsheet_date, filter(looks_numeric, cells))):
                    self.unit = "spreadsheet"

    def parse(self, cells: pa.Array) -> Moments:
        if self._compact:
            return self._parse_spellings(cells.cast(pa.string()))
        if pa.types.is_string(cells.type):
            stamps = (pa.timestamp("s"), pa.timestamp("ns", "UTC"), pa.timestamp("ns"))
            casts = (try_cast(cells, target) for target in (pa.int64(), *stamps, pa.float64()))
            if (typed := next((cast for cast in casts if cast is not None), None)) is None:
                return self._parse_spellings(cells)
            cells = typed
        array = to_numpy(cells.cast(pa.float64()) if pa.types.is_decimal(cells.type) else cells)
        if array.dtype.kind == "M":
            return Moments(*split_dates(array), {_UNREADABLE: np.isnat(array)})
        if array.dtype.kind not in "iuf":
            array = np.full(len(array), np.nan)
        return _from_numbers(array, self.unit)

    def _parse_spellings(self, cells: pa.Array) -> Moments:
        """Python sees each distinct date and each distinct second of the day once."""
        parts = pc.extract_regex(cells.fill_null(""), _DATE_AND_CLOCK)
        dates, clocks = parts.field("date"), parts.field("clock")
        digits = pc.extract_regex(clocks, r":\d\d:\d\d[.,](?P<digits>\d{1,9})").field("digits")
        nanoseconds = to_numpy(pc.ascii_rpad(digits.fill_null(""), 9, "0").cast(pa.int32()))
        clocks = pc.replace_substring_regex(clocks, r"(:\d\d)[.,]\d+", r"\1")
        days = _map_distinct(dates, partial(_days, order=self._order))
        of_day = _map_distinct(clocks, _seconds_of_day)
        seconds, _, faults = _from_numbers(days * 86400 + of_day, "s")
        if not self._compact:
            is_number = pc.match_substring_regex(cells, r"^-?\d+([.,]\d+)?$")
            numbers = pc.if_else(is_number, pc.replace_substring(cells, ",", "."), "nan")
            counted = _from_numbers(to_numpy(numbers.cast(pa.float64())), self.unit)
            seconds = np.where(faults[_UNREADABLE], counted.seconds, seconds)
            if counted.nanoseconds is not None:
                nanoseconds = np.where(faults[_UNREADABLE], counted.nanoseconds, nanoseconds)
            faults[_UNREADABLE] &= counted.faults[_UNREADABLE]
        if self._order == "auto":
            either = _map_distinct(dates, lambda text: bool(_EITHER_ORDER.fullmatch(text))) == 1
            faults = {_AMBIGUOUS: either & faults[_UNREADABLE]} | faults
        return Moments(seconds, nanoseconds, faults)


def times_in_memory(
    times: np.ndarray, date_order: str = "auto", unit: str = "auto"
) -> dict[str, np.ndarray]:
    """Numbers, strings, dates or datetimes, read as a file's would be, as columns of Ratings."""
    try:
        cells = pa.array(
            times.astype(object) if times.dtype.kind in "UT" else times, from_pandas=True
        )
    except (pa.ArrowException, OverflowError) as error:
        raise DataError(f"times must be all numbers, all dates or all strings: {error}") from None
    seconds, nanoseconds, faults = Times(cells, date_order, unit).parse(cells)
    if (bad := np.any([*faults.values()], axis=0)).any():
        raise DataError(
            f"times[{bad.argmax()}] is {times[bad.argmax()]!r}, which is no number and no "
            "unambiguous date; convert the times to dates first"
        )
    in_microseconds = nanoseconds is not None and getattr(cells.type, "unit", None) == "us"
    if in_microseconds and any(hasattr(time, "nanosecond") for time in times[:1]):
        # pyarrow takes pandas timestamps for datetimes, which end at microseconds.
        nanoseconds = nanoseconds + np.array([getattr(time, "nanosecond", 0) for time in times])
    return time_columns(seconds.copy(), nanoseconds)  # or they might be the caller's own


def _from_numbers(numbers: np.ndarray, unit: str) -> Moments:
    is_plain = numbers.dtype == np.int64 and unit in ("auto", "s")
    if is_plain and max(numbers.max(initial=0), ~numbers.min(initial=0)) < _LARGEST_SECONDS:
        return Moments(numbers, None, {})
    if unit == "spreadsheet":  # whose fractions of a day are good to a millisecond
        days = np.where(abs(numbers) <= _LAST_SPREADSHEET_DAY, numbers, np.nan).astype(np.float64)
        numbers, unit = np.round((days - _SPREADSHEET_1970) * 86_400_000), "ms"
    unreadable = ~(abs(numbers) < 2**63)
    ticks, nanoticks = split_numbers(
        np.where(unreadable, 0, numbers) if unreadable.any() else numbers
    )
    if (per_second := _TICKS_PER_SECOND.get(unit)) is None:
        sizes = abs(ticks)
        per_second = 1000 ** sum(sizes >= _LARGEST_SECONDS * 1000**n for n in range(3))
    seconds, rest = np.divmod(ticks, per_second)
    nanoseconds = (rest * _BILLION + (0 if nanoticks is None else nanoticks)) // per_second
    return Moments(seconds, nanoseconds, {_UNREADABLE: unreadable})


def _map_distinct(cells: pa.Array, convert: Callable[[str], int | None]) -> np.ndarray:
    """As floats, with NaN for None."""
    encoded = cells.dictionary_encode()
    converted = np.array([convert(text) for text in encoded.dictionary.to_pylist()], dtype=float)
    return converted[to_numpy(encoded.indices)]


def _proven_order(cells: list[str]) -> str:
    found = [match for cell in cells if (match := _EITHER_ORDER.match(cell))]
    day_first, month_first = (any(int(match[n]) > 12 for match in found) for n in (1, 2))
    return "auto" if day_first == month_first else "dmy" if day_first else "mdy"


def _days(text: str, order: str) -> int | None:
    if len(text) > 40:
        return None
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text.lower())
    compact = _COMPACT_DATE.fullmatch(text)
    parts = list(compact.groups()) if compact else re.findall(r"[a-z]+|\d+", text)
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0].isalpha() or (order == "mdy" and parts[1].isdigit()):
        month, day, year = parts
    elif parts[1].isalpha() or order == "dmy" or "." in text or parts[0] == parts[1]:
        day, month, year = parts
    else:
        return None
    with suppress(ValueError, OverflowError):
        month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        century = {4: 0, 2: 1900 if int(year) >= 69 else 2000}.get(len(year))
        if century is not None:
            return (date(century + int(year), month_number, int(day)) - date(1970, 1, 1)).days
    return None


def _seconds_of_day(text: str) -> int | None:
    """In UTC, which is also assumed where no zone is given."""
    if (match := _CLOCK.fullmatch(text.lower() or "0:00")) is None or int(match[1]) > 24:
        return None
    hour, minute, second, half, sign, zone_hours, zone_minutes = match.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    zone = (int(zone_hours) * 60 + int(zone_minutes)) * (-1 if sign == "-" else 1)
    return (hours * 60 + int(minute) - zone) * 60 + int(second)
