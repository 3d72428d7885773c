"""From a verified manifest to a table in use."""

import hashlib
from dataclasses import dataclass
from typing import Any

from edge_agent._mqtt.connection import Connection, Received
from edge_agent._store.files import write_atomically
from edge_agent._store.tables import held_bytes, keep, keep_table, update_state
from edge_agent._table.records import Table
from edge_agent._updates.download import Download
from edge_agent._updates.host import Host
from edge_agent._updates.refusals import Refusals
from edge_agent._updates.selftest import proven_table
from edge_agent._updates.wire import Manifest, RefusalError, fingerprint, is_count, is_digest, read_manifest
from firmware_bridge._errors import InputError

_SAVED_MANIFEST = "pending.manifest"


@dataclass
class Job:
    manifest: Manifest
    payload: bytes
    envelope: str
    download: Download | None = None
    table: Table | None = None
    """Set once it is on disk and has passed its self-test."""
    previous: str | None = None


class Installer:
    def __init__(self, host: Host, connection: Connection, refusals: Refusals) -> None:
        self.job: Job | None = None
        self._host, self._connection, self._refusals = host, connection, refusals
        self._tables = host.folder / "tables"

    def saved_manifest(self) -> bytes:
        """Of the download that the last run left unfinished. The broker's copy may have been overwritten since."""
        try:
            return (self._tables / _SAVED_MANIFEST).read_bytes()
        except OSError:
            return b""

    def offer(self, body: dict[str, Any], payload: bytes) -> None:
        envelope = fingerprint(payload)
        if (self.job and self.job.envelope == envelope) or self._refusals.given(envelope, "invalid"):
            return
        try:
            manifest = read_manifest(body)
            self._check_target(manifest)
            self._check_release(manifest.release)
            if not manifest.chunks and self._held(manifest) is None and manifest.table != self._host.table.digest:
                raise RefusalError("not_held", "this vehicle does not hold the table to go back to; push it")
        except RefusalError as refusal:
            self._refuse(envelope, refusal, body)
            return
        self.abandon()
        self.job = Job(manifest, payload, envelope)

    def take(self, chunk: Received, now: float) -> None:
        if self.job and self.job.download:
            self.job.download.take(chunk, now)

    def abandon(self) -> None:
        if self.job and self.job.download:
            self.job.download.close()
        self.job = None

    def step(self, now: float) -> None:
        """Raises OSError, after which it can be called again."""
        if not (job := self.job):
            return
        try:
            self._check_target(job.manifest)  # The autopilot may have stated its motors only since.
            if job.manifest.table == self._host.table.digest:
                self._finish(job, keep_table(self._host.folder, self._host.table), self._state.get("previous"))
            elif job.table is None:
                self._fetch(job, now)
            elif self._host.adopt(job.table):
                self._finish(job, job.manifest.table, job.previous)
        except (RefusalError, InputError) as error:
            refusal = error if isinstance(error, RefusalError) else RefusalError("invalid", str(error))
            self.abandon()
            self._refuse(job.envelope, refusal, job.manifest._asdict())
            self._tidy()

    @property
    def _state(self) -> dict[str, Any]:
        return update_state(self._host.record)

    def _check_target(self, manifest: Manifest) -> None:
        if manifest.vehicle not in (None, self._host.vehicle):
            raise RefusalError("foreign", f"it is meant for vehicle {manifest.vehicle}")
        if manifest.motors not in (None, self._host.motor_count):
            raise RefusalError("foreign", f"it is meant for {manifest.motors} motors, not {self._host.motor_count}")

    def _check_release(self, release: int) -> None:
        newest = self.job.manifest.release if self.job else self._state.get("release", 0)
        if release == newest:
            raise RefusalError("replayed", f"release {release} has been taken already")
        if release < newest:
            raise RefusalError("older", f"release {release} is older than {newest}; a rollback needs a new release")

    def _held(self, manifest: Manifest) -> bytes | None:
        return held_bytes(self._host.folder, manifest.table)

    def _fetch(self, job: Job, now: float) -> None:
        if job.download is None:
            self._tables.mkdir(exist_ok=True)
            self._tidy()
            write_atomically(self._tables / _SAVED_MANIFEST, job.payload)
            if data := self._held(job.manifest):
                self._prove(job, data)
                return
            job.download = Download(job.manifest, self._tables, self._connection)
        if not job.download.missing:
            data = job.download.data()
            if hashlib.sha256(data).hexdigest() == job.manifest.table:
                self._prove(job, data)
                return
            # Either the card changed a chunk, which is then fetched again, or the manifest contradicts itself.
            job.download = Download(job.manifest, self._tables, self._connection)
            if not job.download.missing:
                raise RefusalError("invalid", "its chunks do not add up to the signed hash")
        job.download.ask(now)
        if job.download.tampered:
            refusal = RefusalError("altered", "the broker holds an altered chunk; the download waits for a good one")
            self._refuse(job.envelope, refusal, job.manifest._asdict())

    def _prove(self, job: Job, data: bytes) -> None:
        table = proven_table(data, self._host.motor_count, "the table")
        keep(self._host.folder, data)
        job.previous = keep_table(self._host.folder, self._host.table)
        job.table = table

    def _finish(self, job: Job, table: str, previous: str | None) -> None:
        release, digest = job.manifest.release, job.manifest.table
        outcome = {"outcome": "applied", "reason": "ok", "envelope": job.envelope, "release": release, "table": digest}
        message = f"Table {digest[:12]} is in use (release {release})."
        self._state.update(release=release, table=table, previous=previous, manifest=job.envelope)
        self._state["last_table_update"] = {**outcome, "message": message}
        self.abandon()
        self._host.report("table_update", "info", message, outcome)
        self._tidy()

    def _refuse(self, envelope: str, refusal: RefusalError, body: dict[str, Any]) -> None:
        release, table = body.get("release"), body.get("table")
        evidence = {"release": release if is_count(release) else None, "table": table if is_digest(table) else None}
        self._refusals.report("table_update", envelope, refusal, evidence)

    def _tidy(self) -> None:
        wanted = {f"{self._state.get(role)}.sqlite" for role in ("table", "previous")}
        if self.job:
            wanted |= {_SAVED_MANIFEST, f"{self.job.manifest.table}.part", f"{self.job.manifest.table}.sqlite"}
        for path in self._tables.glob("*"):
            ours = path.name == _SAVED_MANIFEST or is_digest(path.name.lstrip(".").partition(".")[0])
            if ours and path.name not in wanted:
                path.unlink()
