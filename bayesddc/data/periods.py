"""Years, quarters, months, weeks and dates in their usual spellings, as consecutive numbers."""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesddc.errors import DataError
from bayesddc.kernels.jit import Floats
from bayesddc.model.states.grid import Cells

_EACH_YEAR = {"year": 1, "half": 2, "quarter": 4, "month": 12, "week": 52}
_LETTERS = {"h": "half", "s": "half", "q": "quarter", "t": "quarter", "m": "month", "w": "week"}
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: k for k, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}
_YEAR, _GAP = r"(?P<year>[12]\d{3})", r"[-/.:_ ]"
_NAMED = [
    rf"{_YEAR}{_GAP}*(?P<letter>[hsqtmw]){_GAP}?(?P<part>\d\d?)",
    rf"(?P<letter>[hsqtmw])(?P<part>\d\d?){_GAP}*{_YEAR}",
    rf"(?P<part>\d)(?P<letter>[hq]){_GAP}*{_YEAR}",
    rf"{_YEAR}[-/_ ](?P<part>\d\d?)",
    rf"(?P<part>\d\d?){_GAP}{_YEAR}",
    rf"{_YEAR}{_GAP}*(?P<month>[a-z]{{3,9}})",
    rf"(?P<month>[a-z]{{3,9}}),?{_GAP}*(?:{_YEAR}|'?(?P<short>\d\d))",
    rf"(?:[fc]y ?)?{_YEAR}(?:[-/](?P<end>\d{{4}}))?",
]
_CLOCK = r"[t ]\d\d?:\d\d.*$"
_EITHER_WAY = [("%d/%m/%Y", "%m/%d/%Y"), ("%d-%m-%Y", "%m-%d-%Y"), ("%d/%m/%y", "%m/%d/%y")]
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%d%b%Y", "%d-%b-%Y"),
    *("%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    *(spelling for pair in _EITHER_WAY for spelling in pair),
)


class Periods(NamedTuple):
    """For each of some cells, its period and its year, or NaN; and how they were read."""

    numbers: Floats
    years: Floats
    how: str = ""
    doubt: str = ""


def _counted(dates: pd.DatetimeIndex, period: str) -> Floats:
    days = np.asarray((dates.normalize() - pd.Timestamp("1969-12-29")).days, float)  # a Monday
    if period in ("week", "weekday", "day"):
        # A week starts on the first date's own day, so that Sundays and Mondays do not split one.
        weeks = (days - np.nanmin(days, initial=np.inf) % 7) // 7
        return {"week": weeks, "weekday": days - 2 * (days // 7), "day": days}[period]
    return np.asarray((12 * dates.year + dates.month - 1) // (12 // _EACH_YEAR[period]), float)


def _of_dates(dates: pd.DatetimeIndex, period: str | None) -> Periods:
    """By default, in the longest period that holds no two different dates."""
    days, doubt = dates.dropna().normalize().unique().sort_values(), ""
    if period is None:
        steps = np.diff(_counted(days, "day"))
        fitting = [one for one in _EACH_YEAR if np.diff(_counted(days, one)).all()]
        working = (days.day_of_week < 5).all() and (steps == 3).any()
        period = next(iter(fitting), "weekday" if working else "day")
        if "month" in fitting and (steps == 7).all():
            period = "week"
        alike = len(set(days.day)) == 1 or days.is_month_end.all() or not (steps % 7).any()
        if fitting and not alike:
            doubt = (
                f"Its dates are unevenly spaced, and each is taken to stand for its {period}. Say "
                f'so, or otherwise, with period = "{period}" under [data].'
            )
    return Periods(
        _counted(dates, period), np.asarray(dates.year, float), f"dates, by {period}", doubt
    )


def _parsed(words: list[str], spelling: str) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(words, format=spelling, errors="coerce", utc=True).tz_localize(None)
    except (ValueError, re.error) as error:
        raise DataError(f"data.dates: {error}. Give a pattern such as '%d/%m/%Y'.") from None


def _from_dates(words: list[str], period: str | None) -> Periods | None:
    words = [re.sub(_CLOCK, "", word) for word in words]
    readings = {one: _parsed(words, one) for one in _DATES}
    readings["%Y%m%d"] = readings["%Y%m%d"].where([len(word) == 8 for word in words])
    best = max(readings, key=lambda one: readings[one].notna().sum())
    if not (count := readings[best].notna().sum()):
        return None
    found, other = _of_dates(readings[best], period), dict(_EITHER_WAY).get(best)
    if other is None or readings[other].notna().sum() < count:
        return found
    both = {best: found, other: _of_dates(readings[other], period)}
    shifts = found.numbers - both[other].numbers
    if np.nanmin(shifts) == np.nanmax(shifts):
        return found
    whole = [
        k for k, one in both.items() if np.nanmax(one.numbers) - np.nanmin(one.numbers) < count
    ]
    example = words[int(np.argmax(readings[best].notna() & (readings[best] != readings[other])))]
    doubt = f"In {example} the day or the month may come first."
    remedy = f'Say which, with dates = "{best}" or dates = "{other}" under [data].'
    if len(whole) != 1:
        raise DataError(f"{doubt} {remedy}")
    return both[whole[0]]._replace(
        doubt=f"{doubt} It is read as {whole[0]}, which leaves no gap. {remedy}"
    )


def _named(word: str) -> tuple[str, int, int] | None:
    """The kind of period, the year, and the period's place in it from 1."""
    match = next(filter(None, (re.fullmatch(pattern, word) for pattern in _NAMED)), None)
    if match is None:
        return None
    parts = {key: value for key, value in match.groupdict().items() if value}
    year = int(parts.get("year") or (int(parts["short"]) - 69) % 100 + 1969)
    if "month" in parts:
        return ("month", year, _MONTHS[parts["month"]]) if parts["month"] in _MONTHS else None
    if "part" not in parts:
        return ("year", year, 1) if int(parts.get("end", year + 1)) == year + 1 else None
    return _LETTERS[parts.get("letter", "m")], year, int(parts["part"])


def _from_parts(
    parts: list[tuple[str, int, int] | None], period: str | None, iso: bool
) -> Periods | None:
    if not (known := [one for one in parts if one]):
        return None
    kind = max(_EACH_YEAR, key=[one[0] for one in known].count)
    years, places = np.array(
        [one[1:] if one and one[0] == kind else [np.nan] * 2 for one in parts], float
    ).T
    if kind == "month" and len(set(known)) > 1 and all((y + 1) % 100 == p for _, y, p in known):
        kind, places = "year", 0 * places + 1  # as in 2010/11
    numbers = _EACH_YEAR[kind] * years + places - 1
    if kind == "week" and (iso or np.nanmax(places) == 53):  # ISO's years have 52 weeks or 53
        days = [
            datetime.date.fromisocalendar(int(y), 1, 1).toordinal() if y > 0 else y for y in years
        ]
        numbers = np.array(days) // 7 + places
    numbers[~((places >= 1) & (places <= _EACH_YEAR[kind] + (kind == "week")))] = np.nan
    if period is None and kind == "month" and np.isfinite(numbers).sum() > 1:
        step = np.gcd.reduce(np.diff(numbers[np.isfinite(numbers)]).astype(int))
        period = next(one for one, count in _EACH_YEAR.items() if max(step, 1) % (12 // count) == 0)
    if period not in (None, kind):
        if kind == "week" or _EACH_YEAR[kind] % _EACH_YEAR.get(str(period), 5):
            raise DataError(
                f"It holds {kind}s, which cannot be counted by {period}. Take out 'period'."
            )
        numbers, kind = numbers // (_EACH_YEAR[kind] // _EACH_YEAR[str(period)]), str(period)
    return Periods(numbers, years + 0 * numbers, f"periods, by {kind}")


def from_words(cells: Cells, spelling: str | None, period: str | None) -> Periods:
    """Distinct words as periods, in the spelling that fits the most of them."""
    words = [str(word or "").casefold() for word in cells]
    if spelling is not None:
        dates = _parsed([str(word or "") for word in cells], spelling)
        found = [_of_dates(dates, period)] if dates.notna().any() else []
    else:
        iso = any(re.search(r"\d-?W\d\d", str(word)) for word in cells)
        readers: list[Callable[[], Periods | None]] = [
            lambda: _from_parts([_named(word) for word in words], period, iso),
            lambda: _from_dates(words, period),
        ]
        found = [one for reader in readers if (one := reader())]
    nothing = Periods(*np.full((2, len(words)), np.nan))
    return max([nothing, *found], key=lambda one: np.isfinite(one.numbers).sum())


def from_numbers(numbers: Floats, period: str | None) -> Periods | None:
    """Distinct numbers as periods, if they are codes such as 201003, 20103 or 2010.25."""
    known = numbers[np.isfinite(numbers)]
    if len(known) < 2:
        return None
    if (known % 1 == 0).all() and known.min() > 1800e4 and known.max() < 2200e4:
        dates = _parsed([f"{one:.0f}" for one in numbers], "%Y%m%d")
        return _of_dates(dates, period) if dates.notna().sum() == len(known) else None
    codes = [("quarter", 10), ("quarter", 100), ("month", 100), ("week", 100)]
    for kind, base in [*codes, ("quarter", 1), ("month", 1)]:
        years, places = np.divmod(known, base)
        places = places if base > 1 else places * _EACH_YEAR[kind] + 1
        seen = set(np.rint(places)) if np.abs(places - np.rint(places)).max() < 0.07 else {0}
        last = _EACH_YEAR[kind]
        # Within one year, plain numbers serve as well.
        fits = seen <= set(range(1, last + 1 + (kind == "week"))) and np.ptp(years) > 0
        sure = (kind, base) == ("month", 100) or ({1, last} <= seen and len(seen) > 2)
        if years.min() > 1800 and years.max() < 2200 and fits and sure:
            own = iter(zip(years.astype(int), np.rint(places).astype(int), strict=True))
            parts = [(kind, *next(own)) if np.isfinite(one) else None for one in numbers]
            return _from_parts(parts, period, iso=False)
    return None
