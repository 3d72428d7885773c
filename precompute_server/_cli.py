"""The `ground-station` program."""

from edge_agent._commands.dispatch import dispatch

COMMANDS = {
    "demo": "watch a simulated vehicle develop a fault",
    "build": "pre-compute a table from a model file",
    "predict": "run a stress profile through a table",
}


def main(argv: list[str] | None = None) -> int:
    return dispatch("ground-station", "precompute_server._commands", COMMANDS, argv)
