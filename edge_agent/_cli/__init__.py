"""The `edge-agent` program. Each command is a module here, with `add_arguments(parser)` and `run(arguments)`."""

from edge_agent._cli.dispatch import dispatch

COMMANDS = {
    "run": "watch a vehicle's telemetry and publish its health over MQTT",
    "replay": "run flight logs through the same pipeline",
    "status": "print the vehicle's health",
    "record": "note an inspection, a replacement, a failure or a pack swap",
    "doctor": "listen to a port, and say which checks its telemetry allows",
}


def main(argv: list[str] | None = None) -> int:
    return dispatch("edge-agent", "edge_agent._cli", COMMANDS, argv)
