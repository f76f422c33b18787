"""NMEA 0183 logs: a row for each instant with a fix, merged from all the sentences of that instant."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pynmea2
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.errors import DataError
from gmmf.read.cells.cells import Cells, locator
from gmmf.read.cells.timestamps import DAY_NS
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.records import from_records, number_or_text, position_names
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.decoding import decode_ends
from gmmf.read.table.delimited import read_delimited
from gmmf.read.table.input_table import InputTable

_SIGNATURE = re.compile(
    r"\$[A-Z]{2}(RMC|GGA|GLL|GNS|GSV|GSA|VTG|ZDA|TXT),|\$[A-Z]{5},.*\*[\dA-F]{2}|![A-Z]{2}VD[MO],"
)
"""A common GPS sentence, any sentence with a checksum, or an AIS message."""
_SENTENCE = re.compile(r"\$([A-Z]{5},[^$*\r\n]*)(\*[\dA-Fa-f]{0,2})?")
_CLOCK = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d|60)(?:\.(\d*))?")
_DEGREES = re.compile(r"(\d{0,3})([0-5]\d(?:\.\d*)?|60\.0*)")
"""Degrees and minutes run together: `4807.038` is 48 degrees and 7.038 minutes."""
_FIXES = ("RMC", "GGA", "GLL", "GNS")
"""The types of sentence that give a position."""
_COLUMNS = {
    "RMC": {"speed_knots": "spd_over_grnd", "course": "true_course"},
    "GGA": {
        "altitude": "altitude",
        "hdop": "horizontal_dil",
        "satellites": "num_sats",
        "quality": "gps_qual",
    },
    "GNS": {"altitude": "altitude", "hdop": "hdop", "satellites": "num_sats"},
    "GST": {
        "longitude_sd": "std_dev_longitude",
        "latitude_sd": "std_dev_latitude",
        "altitude_sd": "std_dev_altitude",
    },
    "VTG": {"speed_knots": "spd_over_grnd_kts", "course": "true_track"},
    "GSA": {"hdop": "hdop", "vdop": "vdop", "pdop": "pdop"},
    "HDT": {"heading": "heading"},
    "GLL": {},
    "ZDA": {},
}
"""For each type of sentence that is read, its columns and pynmea2's name for the field of each."""
_MAX_STEP_BACK = DAY_NS // 24
"""Sentences may be out of order by up to an hour. A clock that steps back by more has passed midnight."""
_ROLLOVER = 1024 * 7 * DAY_NS
"""GPS counts weeks modulo 1,024, so a receiver's date may be early by a multiple of this."""
_YEAR = 366 * DAY_NS
_MAX_GLITCH = 60 * 10**9
"""A date that changes and comes back within a minute was wrong meanwhile."""


@dataclass
class _TimedSentence:
    """A sentence that has a time of day, with the values of the untimed sentences that follow it."""

    line: int
    text: str
    clock: int
    """Nanoseconds since midnight."""
    day: int | None
    """That midnight in nanoseconds since 1970, if the sentence has a date."""
    values: dict[str, Any]

    @property
    def kind(self) -> str:
        """The type of the sentence, such as RMC, without the talker's prefix."""
        return self.text[2:5]


def matches(file: InputFile) -> bool:
    """Return whether a common NMEA or AIS sentence occurs near the start of the file."""
    return bool(_SIGNATURE.search(file.ends[0]))


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read the file as a text table if it is one with the model's columns, and otherwise as an NMEA log.

    A table may quote sentences, as a logger's CSV with the columns `time,lat,lon,raw` does.
    """
    with suppress(DataError):
        read_delimited(file.content, file.path, request, Notes())  # A trial, whose notes are discarded.
        return read_delimited(file.pop_content(), file.path, request, notes)
    return _read_log(file.pop_content(), file.path, request, notes)


def _read_log(content: bytes, path: Path, request: Request, notes: Notes) -> InputTable:
    """Read an NMEA log as one trajectory, merging the sentences of each instant into one row.

    Where several give the same column, the first wins. Instants with no position are left out.
    """
    text, position = decode_ends(content, len(content))[0], position_names(request)
    sentences = list(_timed_sentences(text, position, notes))
    ais = len(re.findall("![A-Z]{2}VD[MO],", text))
    if not any(sentence.kind in _FIXES for sentence in sentences):
        if ais:
            raise DataError(f"{path}: this is a log of encoded AIS messages. Decode it to CSV first.")
        raise DataError(
            f"{path}: this NMEA log has no valid fix in an RMC, GGA, GLL or GNS sentence. "
            f"{' '.join([*notes.sentences(), 'Give'])} a log from a receiver that had one."
        )
    notes.add_detail("format", "NMEA")
    notes.count("AIS messages skipped", ais)
    times = _full_times(sentences, notes)
    rows: dict[tuple[int, int], tuple[int, dict[str, Any]]] = {}
    seen, occurrences = set(), Counter[tuple[int, str]]()
    for sentence, time in zip(sentences, times.view(np.int64).tolist(), strict=True):
        if (time, sentence.text) in seen:
            notes.count("Exact repeats dropped", sentence.kind in _FIXES)
            continue
        seen.add((time, sentence.text))
        # A fast receiver may give several fixes the same whole second.
        occurrences[time, sentence.text[:5]] += 1
        row = rows.setdefault((time, occurrences[time, sentence.text[:5]]), (sentence.line, {}))[1]
        row |= sentence.values | row
    fixes = [(time, line, row) for (time, _), (line, row) in rows.items() if position[0] in row]
    instants, lines, records = zip(*fixes, strict=True)
    if len(set(instants)) < len(instants):
        notes.add("Some NMEA fixes share a time. If they are of several receivers, give each its own file.")

    locate = locator(f"{path}, line", lines)

    table = from_records(str(path), records, locate, request.data)
    table = table.with_columns([Cells(np.array(instants).view(times.dtype), "time", locate)])
    return replace(table, fixed_roles={"trajectory": "", "time": "time"})


def _checked_sentences(text: str, notes: Notes) -> Iterator[tuple[int, str]]:
    """Yield the line number and the text between `$` and `*` of each sentence that passes its checksum.

    A sentence may be anywhere in its line, as after a logger's timestamp.
    """
    lines = enumerate(re.split(r"\r*\n|\r", text), 1)
    candidates = [(i, body, checksum) for i, line in lines for body, checksum in _SENTENCE.findall(line)]
    # Some old instruments send no checksum. From any other, a sentence without one was cut.
    talkers_with_sums = {body[:2] for _, body, checksum in candidates if checksum}
    for line, body, checksum in candidates:
        is_valid = checksum.upper() == f"*{pynmea2.NMEASentence.checksum(body):02X}"
        if is_valid or body[:2] not in talkers_with_sums:
            yield line, body
        else:
            notes.count("NMEA sentences with a bad checksum dropped", 1)


def _timed_sentences(text: str, position: list[str], notes: Notes) -> Iterator[_TimedSentence]:
    """Yield the sentences that have a valid time, leaving out void fixes.

    The values of an untimed sentence, such as VTG, are added to those of the sentence last yielded, or
    dropped if they follow a void fix.
    """
    values: dict[str, Any] = {}
    for line, body in _checked_sentences(text, notes):
        if (kind := body[2:5]) not in _COLUMNS or body[0] == "P":  # $PGRMC is proprietary, and no RMC.
            continue
        sentence = pynmea2.parse(f"${body}")
        fields = dict(zip(sentence.name_to_idx, map(str.strip, sentence.data), strict=False))
        if kind == "VTG" and fields.get("true_track_sym") not in ("T", ""):
            continue  # An early form, with its fields elsewhere.
        parsed = {
            name: number_or_text(fields[key]) for name, key in _COLUMNS[kind].items() if fields.get(key)
        }
        if "timestamp" not in sentence.name_to_idx:
            values |= parsed | values
            continue
        clock = _CLOCK.fullmatch(fields.get("timestamp", ""))
        fix = _parse_position(fields) if kind in _FIXES else None
        if not clock or (kind in _FIXES and not fix):
            notes.count("NMEA sentences with no valid fix dropped", kind in _FIXES)
            values = {}
            continue
        values = dict(zip(position, fix or (), strict=False)) | parsed
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
        # The fraction is padded or cut to nine digits, which gives exact nanoseconds.
        yield _TimedSentence(line, body, int(f"{seconds}{clock[4] or '':0<9.9}"), _parse_date(fields), values)


def _parse_position(fields: dict[str, str]) -> tuple[float, float] | None:
    """Return a sentence's longitude and latitude, or None if they are malformed or flagged as invalid.

    NMEA counts as invalid a position that is estimated by dead reckoning (mode E, quality 6), entered by hand
    (M, 7) or simulated (S, 8). pynmea2's own properties are not used, since they give 0 for a blank field.
    """
    mode = fields.get("mode_indicator") or fields.get("faa_mode")
    is_void = fields.get("status") == "V" or fields.get("gps_qual") in ("0", "6", "7", "8")
    if is_void or (mode and not mode.strip("NEMS")):
        return None
    degrees = []
    for key, signs in (("lon", {"E": 1, "W": -1}), ("lat", {"N": 1, "S": -1})):
        match, sign = _DEGREES.fullmatch(fields.get(key, "")), signs.get(fields.get(f"{key}_dir", ""))
        if not (match and sign):
            return None
        degrees.append(sign * (int(match[1] or 0) + float(match[2]) / 60))
    return degrees[0], degrees[1]


def _parse_date(fields: dict[str, str]) -> int | None:
    """Return the date of a ZDA or RMC sentence in nanoseconds since 1970, or None if it has no valid one."""
    if "year" in fields:
        return _midnight(f"{fields['day']} {fields['month']} {fields['year']}", "%d %m %Y")
    stamp = fields.get("datestamp", "")
    return _midnight(stamp, "%d%m%y") if len(stamp) == 6 else None


@lru_cache(maxsize=16)
def _midnight(text: str, pattern: str) -> int | None:
    """Parse a date by a strptime pattern, as nanoseconds since 1970. Return None if it is not plausible."""
    with suppress(ValueError):
        if 1970 <= (day := datetime.strptime(text, pattern)).year < 2200:
            return (day - datetime(1970, 1, 1)).days * DAY_NS
    return None


def _full_times(sentences: list[_TimedSentence], notes: Notes) -> NDArray[Any]:
    """Return each sentence's datetime, from its time of day and the nearest sentence that has a date.

    Most sentences have no date, so the clock is first unwrapped across midnights. If none has a date, the
    result is the duration since the log's first midnight.
    """
    clocks = np.array([sentence.clock for sentence in sentences])
    steps = (np.diff(clocks, prepend=clocks[0]) + _MAX_STEP_BACK) % DAY_NS - _MAX_STEP_BACK
    unwrapped, elapsed = clocks[0] + np.cumsum(steps), np.cumsum(np.abs(steps))
    dated = [i for i, sentence in enumerate(sentences) if sentence.day is not None]
    # ZDA does not say whether the receiver knows the date yet.
    anchors = np.array([i for i in dated if sentences[i].kind == "RMC"] or dated)
    if not len(anchors):
        notes.add("An NMEA log has no date in an RMC or ZDA sentence, so t counts from its first midnight.")
        return unwrapped.view("m8[ns]")
    origins = np.array([sentences[i].day for i in anchors]) + clocks[anchors] - unwrapped[anchors]
    origins = _correct_dates(origins, elapsed[anchors], [sentences[i].line for i in anchors], notes)
    nearest = np.searchsorted(elapsed[anchors[:-1]] + np.diff(elapsed[anchors]) // 2, elapsed)
    nearest[anchors] = np.arange(len(anchors))
    return (origins[nearest] + unwrapped).view("M8[ns]")


def _correct_dates(origins: Integers, elapsed: Integers, lines: list[int], notes: Notes) -> Integers:
    """Return `origins` without week rollovers and brief glitches, and note any other odd jump of the date.

    Each dated sentence has an entry in `origins`, the date that it implies for the log's first midnight, and
    in `elapsed`, how far the clock has moved by then. Both are in nanoseconds.
    """
    origins = origins.copy()
    for start, stop in pairwise(np.flatnonzero(np.diff(origins)) + 1):
        if origins[start - 1] == origins[stop] and elapsed[stop] - elapsed[start - 1] <= _MAX_GLITCH:
            notes.count("NMEA dates that were briefly wrong, taken from their neighbours", stop - start)
            origins[start:stop] = origins[stop]
    steps = np.diff(origins, prepend=origins[0])
    rollovers = np.round(steps / _ROLLOVER).astype(np.int64)
    eras = np.cumsum(np.where(np.abs(steps - rollovers * _ROLLOVER) < _YEAR, rollovers, 0))
    origins += (eras.max() - eras) * _ROLLOVER
    notes.count("NMEA dates moved on by 1,024 weeks, across a GPS week rollover", (eras < eras.max()).sum())
    steps = np.diff(origins, prepend=origins[0])
    for i in np.flatnonzero((steps < 0) | (steps > _YEAR))[:1]:
        notes.add(
            f"The date of an NMEA log jumps by {steps[i] // DAY_NS:+,} days at line {lines[i]}, "
            "and was taken as written."
        )
    return origins
