"""One look at an inbox: from its new and changed files to the job that brings the result up to date."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple, Self

from gmmf.containment import ExternalReference
from gmmf.engine.arrays.added_rows import result_lengths
from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.run_summary import format_count
from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.read.sources import Feed, open_source
from gmmf.result.definition import VERSION, Origin, one_line
from gmmf.result.exclusive import ProcessLock
from gmmf.result.failures import DamagedFile
from gmmf.result.variables import check_stages
from gmmf.resume.corrections import Correction
from gmmf.resume.earlier import EarlierResult, differences
from gmmf.resume.inbox import Inbox, settled
from gmmf.resume.job import Plan, fresh_plan, job_of, plan_after, staging_for
from gmmf.resume.joining import read_delivery
from gmmf.tracks import Rows
from gmmf.tracks.geographic import projected_columns


class Arrival(NamedTuple):
    copy: Path
    origin: Origin


class Intake:
    """A context manager. Call `take` on each of `waiting`, then run `job` if there is one, then `done`."""

    def __init__(self, model: Model, inbox: Inbox, *, smooth: bool) -> None:
        check_stages(model, smooth)
        self.model, self.inbox, self.smooth = model, inbox, smooth
        self.problems: list[str] = []
        """A sentence for each file that was refused, or left for next time."""
        self._earlier: EarlierResult | None = None
        self._held: dict[str, Origin] = {}
        self._arrivals: list[Arrival] = []
        self._reader = hashlib.sha256(f"{VERSION} {model.to_toml()}{'smooth' * smooth}".encode()).hexdigest()
        """What one model refuses, another may read. What is too long to smooth may yet be filtered."""

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            busy = f"Another run is updating {self.inbox.result}."
            stack.enter_context(ProcessLock(self.inbox.private / "run.lock", busy))
            self.inbox.load_state()
            if path := self.inbox.earlier:
                self._earlier = EarlierResult(path, self.model, smooth=self.smooth, parts=self.inbox.parts)
                stack.callback(self._earlier.close)
                self._held = {origin.name: origin for origin in self._earlier.origins}
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def pending_files(self) -> list[Path]:
        """The files that may be new or changed."""
        files = [
            path
            for path in self.inbox.files()
            if os.path.realpath(path) != os.path.realpath(self.model.origin)
        ]
        return settled(
            [path for path in files if not (self.inbox.is_untouched(path) and self._is_old(path.name))]
        )

    def ingest(self, path: Path) -> None:
        """Copy a file and see that it can be read. Only a fault of the system raises."""
        try:
            fetched = self.inbox.fetch(path)
        except ExternalReference as error:
            self._refuse(path, error)
            return
        if fetched is None or self._is_old(path.name):
            return
        arrival = Arrival(*fetched)
        try:
            rows, _ = self._read(arrival.copy)
            result_lengths(rows, self.model, smooth=self.smooth)
        except GmmfError as error:
            self._refuse(arrival.copy, error)
            return
        if self._is_copy(arrival, rows):
            self.inbox.known[path.name]["copy"] = True
        else:
            self._arrivals.append(arrival)

    def build_job(self) -> Job | None:
        """None if the result is up to date."""
        earlier, inbox = self._earlier, self.inbox
        try:
            plan = self._join(self._arrivals)
        except DamagedFile:
            raise  # The result's fault, for which no file is to be refused.
        except GmmfError:
            plan = self._join_those_that_fit()
        if plan is None:
            if earlier is None or not (
                differences(earlier.model, self.model)
                or earlier.smoothed != self.smooth
                or inbox.earlier != inbox.result
            ):
                return None
            plan = plan_after(earlier, None, self.model, smooth=self.smooth)
        for arrival in self._arrivals:
            inbox.keep(*arrival)
        if earlier and inbox.earlier != inbox.result:
            plan.notes.append(inbox.take_over())
        return job_of(plan, earlier, inbox.result, self._origins(), smooth=self.smooth, parts=inbox.parts)

    def commit(self) -> None:
        self.inbox.save_state(self._origins())

    @cached_property
    def _feed(self) -> Feed:
        """It takes a pass over the result's ids, which a look that finds no file is spared."""
        earlier = self._earlier
        return earlier.feed._replace(in_full=earlier.names_in_ids(self._held)) if earlier else Feed()

    def _origins(self) -> list[Origin]:
        """The latest version of each file, once the arrivals are in."""
        return list((self._held | {origin.name: origin for _, origin in self._arrivals}).values())

    def _is_old(self, name: str) -> bool:
        """Whether the content last seen under `name` has been dealt with."""
        known = self.inbox.known[name]
        return (
            self._held.get(one_line(name)) == (one_line(name), known.get("sha256"))
            or known.get("refused_by") == self._reader
            or (
                "copy" in known
                and any(origin.sha256 == known.get("sha256") for origin in self._held.values())
            )
        )

    def _is_copy(self, arrival: Arrival, rows: Rows) -> bool:
        """Whether it is another file under a new name, which does not name its trajectory."""
        twin = any(other.sha256 == arrival.origin.sha256 for other in self._origins())
        named_after = len(rows.ids) == 1 and arrival.copy.name.startswith(f"{rows.ids[0]}.")
        return twin and not named_after and arrival.origin.name not in self._held

    def _refuse(self, file: Path, error: GmmfError) -> None:
        path = str(self.inbox.folder / file.name)
        reason = str(error).replace(str(file.parent), str(self.inbox.folder))
        reason = reason if path in reason else f"{path}: {reason}"
        self.inbox.known[file.name] |= {"refused": reason, "refused_by": self._reader}
        self.problems.append(f"Refused {reason}")

    def _read(self, path: Path) -> tuple[Rows, bool]:
        source = open_source([path], self.model, feed=self._feed)
        return source.whole(), source.timed

    def _join_those_that_fit(self) -> Plan | None:
        """Each file can be read alone, but some do not go with the result or with the others."""
        arrivals, self._arrivals = self._arrivals, []
        plan = None
        for arrival in arrivals:
            try:
                plan = self._join([*self._arrivals, arrival])
                self._arrivals.append(arrival)
            except DamagedFile:
                raise
            except GmmfError as error:
                self._refuse(arrival.copy, error)
        return plan

    def _join(self, arrivals: list[Arrival]) -> Plan | None:
        """It refuses a stray time that lies far from its trajectory's rows in other files, too."""
        if not arrivals:
            return None
        notes = [f"Took {format_count(len(arrivals), 'file', 'files')}."]
        files, inbox = [arrival.copy for arrival in arrivals], self.inbox
        if self._earlier is None:
            with staging_for(files, inbox.result, parts=inbox.parts) as staging:
                plan = fresh_plan(files, self.model, staging, smooth=self.smooth, feed=self._feed)
        else:
            changed = {
                each.origin.name: self._correction(each, arrivals)
                for each in arrivals
                if each.origin.name in self._held
            }
            notes += [
                f"{name} has changed. Its earlier version is not to be had, so all the rows of that stay."
                for name, correction in changed.items()
                if correction is None
            ]
            delivery, corrections = (
                read_delivery(files, self.model, self._feed),
                [*filter(None, changed.values())],
            )
            plan = plan_after(
                self._earlier, delivery, self.model, smooth=self.smooth, corrections=corrections
            )
        return plan._replace(notes=[*notes, *plan.notes])

    def _correction(self, arrival: Arrival, arrivals: list[Arrival]) -> Correction | None:
        try:
            old, _ = self._read(self.inbox.kept(self._held[arrival.origin.name], arrival.copy.name))
        except GmmfError:
            return None
        new, timed = self._read(arrival.copy)
        projected = projected_columns(self.model) if "longitude" in new.columns else {}
        columns = [name for name in new.columns if name not in projected and name in old.columns]
        return Correction(arrival.origin.name, old, new, columns, timed, partial(self._unchanged, arrivals))

    def _unchanged(self, arrivals: list[Arrival]) -> Iterator[Rows]:
        """The rows of each file in the result that has no new version, as far as copies were kept."""
        for name in self._held.keys() - {arrival.origin.name for arrival in arrivals}:
            with suppress(GmmfError):
                yield self._read(self.inbox.kept(self._held[name], name))[0]
