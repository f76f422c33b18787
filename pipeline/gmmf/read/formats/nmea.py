"""NMEA 0183 logs: a row for each instant with a fix, from all the sentences that tell of it."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pynmea2
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.read.cells.cells import Cells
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
_SENTENCE = re.compile(r"\$([A-Z]{5},[^$*\r\n]*)(\*[\dA-Fa-f]{0,2})?")
_CLOCK = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d|60)(?:\.(\d*))?")
_DEGREES = re.compile(r"(\d{0,3})([0-5]\d(?:\.\d*)?|60\.0*)")
_FIXES = ("RMC", "GGA", "GLL", "GNS")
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
"""For each sentence that is read, pynmea2's name for each of our columns."""
_LATE = DAY_NS // 24
"""A clock that steps back by more has passed midnight."""


@dataclass
class _TimedSentence:
    """A sentence with a clock, and those without one that follow it."""

    line: int
    text: str
    clock: int
    """In nanoseconds, as is `day`."""
    day: int | None
    values: dict[str, Any]

    @property
    def kind(self) -> str:
        return self.text[2:5]


def matches(file: InputFile) -> bool:
    """Return whether a common NMEA or AIS sentence occurs near the start of the file."""
    return bool(_SIGNATURE.search(file.ends[0]))


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read the file as a text table if it is one with the model's columns, and otherwise as an NMEA log.

    A table may quote sentences, as a logger's CSV with the columns `time,lat,lon,raw` does.
    """
    try:
        read_delimited(file.content, file.path, request, Notes())
    except DataError:
        pass
    else:
        return read_delimited(file.pop_content(), file.path, request, notes)
    return _read_log(file.pop_content(), file.path, request, notes)


def _read_log(content: bytes, path: Path, request: Request, notes: Notes) -> InputTable:
    text, position = decode_ends(content, len(content))[0], position_names(request)
    reports = list(_reports(text, position, notes))
    ais = len(re.findall("![A-Z]{2}VD[MO],", text))
    if not any(report.kind in _FIXES for report in reports):
        if ais:
            raise DataError(f"{path}: this is a log of encoded AIS messages. Decode it to CSV first.")
        raise DataError(
            f"{path}: this NMEA log has no valid fix in an RMC, GGA, GLL or GNS sentence. "
            f"{' '.join([*notes.sentences(), 'Give'])} a log from a receiver that had one."
        )
    notes.find("format", "NMEA")
    notes.count("AIS messages skipped", ais)
    times = _times(reports, notes)
    rows: dict[tuple[int, int], tuple[int, dict[str, Any]]] = {}
    seen, turns = set(), Counter[tuple[int, str]]()
    for report, time in zip(reports, times.view(np.int64).tolist(), strict=True):
        if (time, report.text) in seen:
            notes.count("Exact repeats dropped", report.kind in _FIXES)
            continue
        seen.add((time, report.text))
        # A fast receiver may give several fixes the same whole second.
        turns[time, report.text[:5]] += 1
        row = rows.setdefault((time, turns[time, report.text[:5]]), (report.line, {}))[1]
        row |= report.values | row
    fixes = [(time, line, row) for (time, _), (line, row) in rows.items() if position[0] in row]
    instants, lines, records = zip(*fixes, strict=True)
    if len(set(instants)) < len(instants):
        notes.add("Some NMEA fixes share a time. If they are of several receivers, give each its own file.")

    def place(row: int) -> str:
        return f"{path}, line {lines[row]}"

    table = from_records(str(path), records, place, request.data)
    table = table.with_columns([Cells(np.array(instants).view(times.dtype), "time", place)])
    return replace(table, fixed_roles={"trajectory": "", "time": "time"})


def _sentences(text: str, notes: Notes) -> Iterator[tuple[int, str]]:
    """The sound ones, wherever they stand in their lines."""
    lines = enumerate(re.split(r"\r*\n|\r", text), 1)
    found = [(i, body, checksum) for i, line in lines for body, checksum in _SENTENCE.findall(line)]
    # Some old instruments send no checksum. From any other, a sentence without one was cut.
    checked = {body[:2] for _, body, checksum in found if checksum}
    for line, body, checksum in found:
        is_whole = checksum.upper() == f"*{pynmea2.NMEASentence.checksum(body):02X}"
        if is_whole or body[:2] not in checked:
            yield line, body
        else:
            notes.count("NMEA sentences with a bad checksum dropped", 1)


def _reports(text: str, position: list[str], notes: Notes) -> Iterator[_TimedSentence]:
    values: dict[str, Any] = {}
    for line, body in _sentences(text, notes):
        if (kind := body[2:5]) not in _COLUMNS or body[0] == "P":  # $PGRMC is a maker's own, and no RMC.
            continue
        sentence = pynmea2.parse(f"${body}")
        fields = dict(zip(sentence.name_to_idx, map(str.strip, sentence.data), strict=False))
        if kind == "VTG" and fields.get("true_track_sym") not in ("T", ""):
            continue  # An early form, with its fields elsewhere.
        own = {ours: number_or_text(fields[key]) for ours, key in _COLUMNS[kind].items() if fields.get(key)}
        if "timestamp" not in sentence.name_to_idx:
            values |= own | values
            continue
        clock, fix = _CLOCK.fullmatch(fields.get("timestamp", "")), _fix(fields) if kind in _FIXES else None
        if not clock or (kind in _FIXES and not fix):
            notes.count("NMEA sentences with no valid fix dropped", kind in _FIXES)
            values = {}
            continue
        values = dict(zip(position, fix or (), strict=False)) | own
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
        yield _TimedSentence(line, body, int(f"{seconds}{clock[4] or '':0<9.9}"), _day(fields), values)


def _fix(fields: dict[str, str]) -> tuple[float, float] | None:
    """Longitude and latitude, unless the receiver disowns them. pynmea2 would give 0 for a blank."""
    mode = fields.get("mode_indicator") or fields.get("faa_mode")
    if fields.get("status") == "V" or fields.get("gps_qual") == "0" or (mode and not mode.strip("N")):
        return None
    found = []
    for key, signs in (("lon", {"E": 1, "W": -1}), ("lat", {"N": 1, "S": -1})):
        parts, sign = _DEGREES.fullmatch(fields.get(key, "")), signs.get(fields.get(f"{key}_dir", ""))
        if not (parts and sign):
            return None
        found.append(sign * (int(parts[1] or 0) + float(parts[2]) / 60))
    return found[0], found[1]


def _day(fields: dict[str, str]) -> int | None:
    if "year" in fields:
        return _midnight(f"{fields['day']} {fields['month']} {fields['year']}", "%d %m %Y")
    return _midnight(stamp, "%d%m%y") if len(stamp := fields.get("datestamp", "")) == 6 else None


@lru_cache(maxsize=16)
def _midnight(text: str, form: str) -> int | None:
    with suppress(ValueError):
        if 1970 <= (day := datetime.strptime(text, form)).year < 2200:
            return (day - datetime(1970, 1, 1)).days * DAY_NS
    return None


def _times(reports: list[_TimedSentence], notes: Notes) -> NDArray[Any]:
    """Each sentence takes its date from the nearest that has one, counting the midnights between."""
    clocks = np.array([report.clock for report in reports])
    steps = (np.diff(clocks, prepend=clocks[0]) + _LATE) % DAY_NS - _LATE
    running, passed = clocks[0] + np.cumsum(steps), np.cumsum(np.abs(steps))
    dated = [i for i, report in enumerate(reports) if report.day is not None]
    # ZDA does not say whether the receiver knows the date yet.
    anchors = np.array([i for i in dated if reports[i].kind == "RMC"] or dated)
    if not len(anchors):
        notes.add("An NMEA log has no date in an RMC or ZDA sentence, so t counts from its first midnight.")
        return running.view("m8[ns]")
    zeros = np.array([reports[i].day for i in anchors]) + clocks[anchors] - running[anchors]
    nearest = np.searchsorted(passed[anchors[:-1]] + np.diff(passed[anchors]) // 2, passed)
    nearest[anchors] = np.arange(len(anchors))
    return (zeros[nearest] + running).view("M8[ns]")
