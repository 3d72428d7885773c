"""What the updater needs from the running agent."""

from pathlib import Path
from typing import Any, Protocol

from edge_agent._schema.messages import Severity
from edge_agent._table.records import Table


class Host(Protocol):
    @property
    def vehicle(self) -> str: ...

    @property
    def folder(self) -> Path:
        """The state folder. Tables belong in its sub-folder "tables"."""

    @property
    def record(self) -> dict[str, Any]:
        """Plain data that persists. A change is committed together with the next `report`, in the same transaction."""

    @property
    def table(self) -> Table:
        """The table in use."""

    @property
    def motor_count(self) -> int: ...

    @property
    def armed(self) -> bool:
        """Orders wait while it is, or may be."""

    def report(self, kind: str, severity: Severity, message: str, evidence: dict[str, Any]) -> None:
        """Publish a one-off event from component "agent", through the outbox."""

    def adopt(self, table: Table) -> bool:
        """Re-evaluate history under this table for a few milliseconds. Call it on every pass until it returns True.

        It then has switched, which it never does while the vehicle is armed. Note the switch in `record` and call
        `report` in the same pass, so that all of it is committed at once.
        """

    def obey(self, order: dict[str, Any]) -> None:
        """Carry out a verified order's body. Raises InputError, with the reason, if it cannot be carried out."""
