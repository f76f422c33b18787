"""One run of `gmmf serve`: from an inbox's new and changed files to the job that updates the result."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple, Self

from gmmf.containment import ExternalReference
from gmmf.engine.arrays.added_rows import result_lengths
from gmmf.engine.jobs.file_job import FileJob
from gmmf.engine.jobs.job import Job
from gmmf.engine.jobs.loading import open_staging, plan_full_run
from gmmf.engine.jobs.parts_job import PartsJob
from gmmf.engine.jobs.workload import RunPlan
from gmmf.errors import GmmfError
from gmmf.model import Model
from gmmf.plurals import format_count
from gmmf.read.partitions import PartitionedSource
from gmmf.read.sources import Feed, open_source
from gmmf.result.definition import VERSION, Origin, one_line
from gmmf.result.exclusive import ProcessLock
from gmmf.result.failures import DamagedFile
from gmmf.result.variables import check_stages
from gmmf.resume.corrections import Correction
from gmmf.resume.earlier import EarlierResult
from gmmf.resume.inbox import Inbox, wait_until_stable
from gmmf.resume.joining import read_delivery
from gmmf.resume.loading import build_resumed_job, plan_resumed_run
from gmmf.tracks import Rows
from gmmf.tracks.geographic import projected_columns


class Arrival(NamedTuple):
    """A new or changed file that can be read: the path of its private copy, and its name and digest."""

    path: Path
    origin: Origin


class Intake:
    """A context manager that holds the lock on a served result, and decides which files go into it.

    Call `ingest` on each of `pending_files`, then run the job of `build_job` if there is one, then `commit`.
    """

    def __init__(self, model: Model, inbox: Inbox, *, smooth: bool) -> None:
        """Check that the run would store a stage, and start with no files accepted or refused."""
        check_stages(model, smooth)
        self.model, self.inbox, self.smooth = model, inbox, smooth
        self.problems: list[str] = []
        """A sentence for each file that was refused, or left for the next run."""
        self._earlier: EarlierResult | None = None
        self._stored: dict[str, Origin] = {}
        """The files that the result holds, by name."""
        self._arrivals: list[Arrival] = []
        self._settings = hashlib.sha256(
            f"{VERSION} {model.to_toml()}{'smooth' * smooth}".encode()
        ).hexdigest()
        """A refusal lasts only while this is unchanged, since other settings may accept the file."""

    def __enter__(self) -> Self:
        """Take the lock, load the inbox's state, and open the result if there is one."""
        with ExitStack() as stack:
            busy = f"Another run is updating {self.inbox.result}."
            stack.enter_context(ProcessLock(self.inbox.private / "run.lock", busy))
            self.inbox.load_state()
            if path := self.inbox.earlier:
                self._earlier = EarlierResult(path, self.model, smooth=self.smooth, parts=self.inbox.parts)
                stack.callback(self._earlier.close)
                self._stored = {origin.name: origin for origin in self._earlier.origins}
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        """Release what `__enter__` took, including the lock."""
        self._stack.close()

    def pending_files(self) -> list[Path]:
        """Return the files of the inbox that may be new or changed, and that have stopped changing."""
        inbox, model_file = self.inbox, os.path.realpath(self.model.origin)
        files = [path for path in inbox.list_files() if os.path.realpath(path) != model_file]
        return wait_until_stable([path for path in files if not self._is_up_to_date(path)])

    def ingest(self, path: Path) -> None:
        """Copy a file, and accept it, refuse it or ignore it as a duplicate. Only a system error raises."""
        try:
            fetched = self.inbox.fetch(path)
        except ExternalReference as error:
            self._refuse(path, error)
            return
        if fetched is None or self._is_handled(path.name):
            return
        arrival = Arrival(*fetched)
        try:
            rows = self._open(arrival.path).read_all()
            result_lengths(rows, self.model, smooth=self.smooth)  # It raises if too many rows would be added.
        except GmmfError as error:
            self._refuse(arrival.path, error)
            return
        if self._is_duplicate(arrival, rows):
            self.inbox.state[path.name]["copy"] = True
        else:
            self._arrivals.append(arrival)

    def build_job(self) -> Job | None:
        """Return the job that puts the accepted files into the result, or None if that is up to date."""
        earlier, inbox = self._earlier, self.inbox
        plan = self._plan_or_refuse()
        if plan and self._ingest_former_duplicates():
            plan = self._plan_or_refuse()
        becomes_parts = inbox.earlier not in (None, inbox.result)
        if plan is None and earlier and (earlier.settings_differ or becomes_parts):
            plan = plan_resumed_run(earlier, None)
        if plan is None:
            return None
        for arrival in self._arrivals:
            inbox.archive(arrival.path, arrival.origin)
        if earlier is None:
            job_type = PartsJob if inbox.parts else FileJob
            return job_type(plan, inbox.result, smooth=self.smooth, origins=self._origins())
        if becomes_parts:
            plan.notes.append(inbox.begin_migration())
        return build_resumed_job(plan, earlier, inbox.result, self._origins())

    def commit(self) -> None:
        """Save the inbox's state, once the job has written its result or there was no job."""
        self.inbox.save_state(self._origins())

    def _origins(self) -> list[Origin]:
        """Return the name and digest of each file that the result will hold once the arrivals are in."""
        return list((self._stored | {each.origin.name: each.origin for each in self._arrivals}).values())

    def _is_up_to_date(self, path: Path) -> bool:
        """Return whether a file is untouched since it was last fetched, and needs nothing more."""
        return self.inbox.is_untouched(path) and self._is_handled(path.name)

    def _is_handled(self, name: str) -> bool:
        """Return whether the content last seen under `name` is stored, refused or still a duplicate."""
        entry = self.inbox.state[name]
        return (
            self._stored.get(one_line(name)) == Origin(one_line(name), entry.get("sha256", ""))
            or entry.get("refused_by") == self._settings
            or ("copy" in entry and any(origin.sha256 == entry.get("sha256") for origin in self._origins()))
        )

    def _is_duplicate(self, arrival: Arrival, rows: Rows) -> bool:
        """Return whether a file is another's content under a new name, which is not its trajectory's id."""
        same_content = any(other.sha256 == arrival.origin.sha256 for other in self._origins())
        names_track = len(rows.ids) == 1 and f"{arrival.path.name}.".startswith(f"{rows.ids[0]}.")
        return same_content and not names_track and arrival.origin.name not in self._stored

    def _ingest_former_duplicates(self) -> bool:
        """Ingest the ignored duplicates whose original this run replaces. Return whether any is accepted."""
        inbox, accepted = self.inbox, len(self._arrivals)
        for path in inbox.list_files():
            is_duplicate = "copy" in inbox.state.get(path.name, {})
            if is_duplicate and inbox.is_untouched(path) and not self._is_handled(path.name):
                with suppress(OSError):  # The next run finds the file pending, and reports any error.
                    self.ingest(path)
        return len(self._arrivals) > accepted

    def _refuse(self, file: Path, error: GmmfError) -> None:
        """Record why a file is refused, with its path in the inbox in place of that of its private copy."""
        path = str(self.inbox.folder / file.name)
        reason = str(error).replace(str(file.parent), str(self.inbox.folder))
        reason = reason if path in reason else f"{path}: {reason}"
        self.inbox.state[file.name] |= {"refused": reason, "refused_by": self._settings}
        self.problems.append(f"Refused {reason}")

    @cached_property
    def _names_used_as_ids(self) -> dict[str, bool]:
        """For each stored file, whether its id kept its suffix. This takes a pass over the result's ids."""
        return self._earlier.names_used_as_ids(self._stored) if self._earlier else {}

    def _feed_for(self, files: list[Path]) -> Feed:
        """Return what the readers must know of the result, to read `files` from one folder consistently.

        A stored file keeps its id. A new file is named as if the stored ones had come with it, so `a.txt`
        never joins the trajectory of `a.csv`.
        """
        if self._earlier is None:
            return Feed()
        stems = {file.name.partition(".")[0] for file in files}
        namesakes = [files[0].parent / name for name in self._stored if name.partition(".")[0] in stems]
        return self._earlier.feed._replace(skipped_files=namesakes, id_has_suffix=self._names_used_as_ids)

    def _open(self, path: Path) -> PartitionedSource:
        """Read one file by itself, as a delivery for this result."""
        return open_source([path], self.model, feed=self._feed_for([path]))

    def _plan_or_refuse(self) -> RunPlan | None:
        """Return the plan for the arrivals, after refusing those that conflict with the result or each other.

        Damage to the result raises instead, since no file is to blame for it.
        """
        try:
            return self._plan(self._arrivals)
        except DamagedFile:
            raise
        except GmmfError:
            candidates, self._arrivals, plan = self._arrivals, [], None
        for arrival in candidates:
            try:
                plan = self._plan([*self._arrivals, arrival])
                self._arrivals.append(arrival)
            except DamagedFile:
                raise
            except GmmfError as error:
                self._refuse(arrival.path, error)
        return plan

    def _plan(self, arrivals: list[Arrival]) -> RunPlan | None:
        """Return the plan that adds `arrivals` to the result, or None if there are none.

        It raises a GmmfError if they cannot be joined, as for another kind of time or a stray date.
        """
        if not arrivals:
            return None
        notes = [f"Took {format_count(len(arrivals), 'file')}."]
        files, inbox = [arrival.path for arrival in arrivals], self.inbox
        if self._earlier is None:
            with open_staging(files, inbox.result, parts=inbox.parts) as staging:
                source = open_source(files, self.model, feed=Feed(), staging=staging)
                plan = plan_full_run(source, self.model, smooth=self.smooth)
        else:
            changed = [arrival for arrival in arrivals if arrival.origin.name in self._stored]
            corrections = {each.origin.name: self._read_correction(each, arrivals) for each in changed}
            notes += [
                f"{name} has changed. No copy of its earlier version was kept, so all the rows of that stay."
                for name, correction in corrections.items()
                if correction is None
            ]
            delivery = read_delivery(files, self.model, self._feed_for(files))
            plan = plan_resumed_run(self._earlier, delivery, [*filter(None, corrections.values())])
        return plan._replace(notes=[*notes, *plan.notes])

    def _read_correction(self, arrival: Arrival, arrivals: list[Arrival]) -> Correction | None:
        """Read both versions of a changed file. Return None if the archived one is missing or unreadable."""
        name = arrival.origin.name
        try:
            old = self._open(self.inbox.archive_path(self._stored[name], arrival.path.name)).read_all()
        except GmmfError:
            return None
        source = self._open(arrival.path)
        new = source.read_all()
        # A file read alone gets a map of its own, so its projected columns cannot be compared.
        projected = projected_columns(self.model) if "longitude" in new.columns else {}
        columns = [column for column in new.columns if column not in projected and column in old.columns]
        return Correction(name, old, new, columns, source.timed, partial(self._read_unchanged, arrivals))

    def _read_unchanged(self, arrivals: list[Arrival]) -> Iterator[Rows]:
        """Yield the rows of each stored file that has no new version, if its archived copy can be read."""
        for name in self._stored.keys() - {arrival.origin.name for arrival in arrivals}:
            with suppress(GmmfError):
                yield self._open(self.inbox.archive_path(self._stored[name], name)).read_all()
