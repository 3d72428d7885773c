"""Detector settings. They travel in the table, so the ground can change them; a model sets them under [detectors]."""

from dataclasses import dataclass, fields

from edge_agent._detectors.settings.imu import ImuSettings
from edge_agent._detectors.settings.motors import MotorSettings
from edge_agent._detectors.settings.pack import PackSettings
from edge_agent._table.records import Table
from firmware_bridge._intake import Section


@dataclass(frozen=True)
class Settings(MotorSettings, PackSettings, ImuSettings):
    """Every setting is a number above zero."""

    value_hold_s: float = 3.0
    """How long a factor must stay out of range, or back in it, to count."""
    pack_critical_c: float = 80.0
    """Assumed: lithium cells begin to break down at about this temperature."""
    trajectory_ratio: float = 0.1
    """Life at the present stress, over life at the expected stress, that counts as far shorter."""
    ageing_ratio: float = 0.5
    """Life by a part's own measurements, over life by the table alone, that counts as far shorter."""
    trajectory_warning_hours: float = 10.0
    """A life that is far shorter than expected is a warning below this, and information above it."""


def read_settings(section: Section) -> dict[str, float]:
    """Only what the model states, so that the rest follows the agent's own release."""
    section.only(*(field.name for field in fields(Settings)))
    return {name: section.positive(name) for name in section}


def table_settings(table: Table) -> Settings:
    """A setting that this release does not know is passed over; one that the table lacks keeps its default."""
    stated = Section(f"table {table.name}", "detectors", table.notes.get("detectors", {}))
    return Settings(**{field.name: stated.positive(field.name) for field in fields(Settings) if field.name in stated})
