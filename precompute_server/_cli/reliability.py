"""`ground-station reliability`: probabilities of failure from priors, tests and recorded flights."""

import argparse
import json
from pathlib import Path
from typing import Any

from edge_agent._table.file import load_bytes
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable, suggest
from precompute_server._feedback.tables import fleet_table
from precompute_server._fleet.reader import reading
from precompute_server._reliability.cases import learn_cases
from precompute_server._reliability.fleet import learn_from_fleet
from precompute_server._reliability.network import PREVIOUS, Network, state_index
from precompute_server._reliability.reader import read_network
from precompute_server._reliability.report import LEVELS, analyse
from precompute_server._reliability.vehicle import sound_risks, vehicle_network

MAX_FLIGHTS = 200
_HEADINGS = "".join(f"{heading:>11}" for heading in ("mean", "5 %", "50 %", "95 %"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("network", nargs="?", type=Path, metavar="NETWORK.toml", help="or an FMEA table, as .csv")
    parser.add_argument("--state", type=Path, metavar="DIR", help="count the flights and failures that `serve` stored")
    parser.add_argument("--cases", action="append", default=[], type=Path, metavar="CSV", help="observed cases")
    parser.add_argument("--evidence", action="append", default=[], metavar="NODE=STATE")
    parser.add_argument("--flights", type=int, default=1, metavar="N", help="look ahead to the Nth flight from now")
    parser.add_argument("--json", action="store_true")


def run(arguments: argparse.Namespace) -> None:
    if not arguments.network and not arguments.state:
        raise InputError("give a network file, or --state with the folder of `serve`")
    if not 1 <= arguments.flights <= MAX_FLIGHTS:
        raise InputError(f"--flights {arguments.flights}: give a number from 1 to {MAX_FLIGHTS}")
    network, extra = read_network(arguments.network) if arguments.network else _vehicle(arguments.state), {}
    for path in arguments.cases:
        network = learn_cases(network, path)
    if arguments.flights > 1 and not _remembered(network):
        raise InputError(f"--flights: no node of {network.source} has a `previous.` parent, so all flights are alike")
    if arguments.state:
        with reading(arguments.state) as fleet:
            network, extra["fleet"] = learn_from_fleet(fleet, network, yielding=not arguments.network)
    result = analyse(network, _evidence(network, arguments.evidence), arguments.flights) | extra
    if arguments.json:
        print(json.dumps(result))
    else:
        lines = _node_lines(result) + (_fleet_lines(result["fleet"]) if extra else [])
        print("\n".join(printable(line) for line in lines))


def _vehicle(folder: Path) -> Network:
    with reading(folder) as fleet:
        vehicles = fleet.vehicles(0)
    table = fleet_table(folder, vehicles, load_bytes())
    return vehicle_network(table, sound_risks(table, vehicles))


def _remembered(network: Network) -> list[str]:
    return [parent for node in network.nodes.values() for parent in node.rule.parents if parent.startswith(PREVIOUS)]


def _evidence(network: Network, texts: list[str]) -> dict[str, int]:
    evidence: dict[str, int] = {}
    known = [*network.nodes, *_remembered(network)]
    for text in texts:
        name, equals, word = (part.strip() for part in text.rpartition("="))
        if not equals:
            raise InputError(f"--evidence {text}: write NODE=STATE, as in {known[0]}={network.states(known[0])[-1]}")
        if name not in known:
            raise InputError(f"--evidence {text}: {network.source} has no such node; {suggest(name, known)}")
        if (state := state_index(network.states(name), word, network.of_working)) is None:
            raise InputError(f"--evidence {text}: no such state; {suggest(word, network.states(name))}")
        if evidence.setdefault(name, state) != state:
            raise InputError(f"--evidence {text}: {name} was already given another state; keep one")
    return evidence


def _figures(entry: dict[str, Any]) -> str:
    return "".join(
        f"{entry[key]:>11.2e}" if 0 < entry[key] < 1e-4 else f"{entry[key]:>11.5f}" for key in ("mean", *LEVELS)
    )


def _node_lines(result: dict[str, Any]) -> list[str]:
    given = ", ".join(f"{name}={state}" for name, state in result["evidence"].items())
    title = "Probability of working" if result["probabilities"] == "reliability" else "Probability of failure"
    title += f" on flight {result['flight']}" if result["flight"] > 1 else ""
    width = max(map(len, result["nodes"]))
    lines = [f"{title}, given {given}" if given else title, " " * width + _HEADINGS]
    for name, node in result["nodes"].items():
        notes = [f"{state} {chance:.3f}" for state, chance in node.get("states", {}).items()]
        if check := node.get("ks"):
            verdict = "" if check["passed"] else f": quantiles may be off by {check['distance']:.0%} in rank"
            notes.append(f"KS p = {check['p_value']:.2f}{verdict}")
        if rows := node.get("uninformed_rows"):
            notes.append(f"no prior or data for {rows} of its rows" if "rows" in node else "no prior or data")
        lines.append(f"{name:<{width}}{_figures(node)}  {', '.join(notes)}".rstrip())
    return lines


def _fleet_lines(fleet: dict[str, Any]) -> list[str]:
    entries = fleet["subsystems"] | {"all together": fleet["completes"]}
    width = max(map(len, entries))
    lines = ["", f"Probability that a flight completes, from {fleet['flights']} recorded flights"]
    lines.append(f"{'':<{width}}{_HEADINGS}   failures  rests on priors")
    for name, entry in entries.items():
        lines.append(f"{name:<{width}}{_figures(entry)}{entry['failures']:>11}{entry['prior_share']:>17.0%}")
    if fleet["worse_than_priors"]:
        lines.append("This fleet fails far more often than the priors expect, so what rests on them is too hopeful.")
    if fleet["end_unseen"]:
        lines.append(
            f"{fleet['end_unseen']} flights were not seen to their end; with no failure on record, they count as sound."
        )
    lines += [
        f"Not counted: {count} failures of {part}, which no node lists." for part, count in fleet["unmatched"].items()
    ]
    return lines
