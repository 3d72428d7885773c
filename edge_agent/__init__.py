"""The agent on the vehicle: flight logs or telemetry in; health, events and flight summaries out.

Only the names in `__all__` are public. Every module that starts with an underscore is internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edge_agent._api import *  # noqa: F403

__all__ = [  # noqa: F405
    "Alarm",
    "BaselineValue",
    "Clear",
    "Detector",
    "DiagnosticTest",
    "Event",
    "Findings",
    "Flight",
    "FlightState",
    "Health",
    "Indicator",
    "Passed",
    "Status",
    "Symptom",
    "decode",
    "replay",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Loaded on first use, so that the programs can set up numpy before it is imported."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module("edge_agent._api"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
