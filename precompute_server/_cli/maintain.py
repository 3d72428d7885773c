"""`ground-station maintain`: what to renew, what a mission would risk, and when to replace what."""

import argparse
import json
from pathlib import Path

from edge_agent._cli.options import add_json
from edge_agent._table.file import load_bytes
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable, suggest
from precompute_server._feedback.tables import find_table
from precompute_server._fleet.history import read_history, unseen_hours, with_pack_life
from precompute_server._fleet.reader import reading
from precompute_server._fleet.validation import mapping
from precompute_server._planning.analysis import life_across, renewal_gains, replacement_plan, usual_stress, what_if
from precompute_server._planning.belief import Belief
from precompute_server._planning.text import describe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", required=True, type=Path, metavar="DIR", help="the server's folder")
    parser.add_argument("--vehicle", required=True, metavar="ID")
    parser.add_argument("--table", type=Path, metavar="FILE", help="the vehicle's table, if the server lacks it")
    parser.add_argument("--factor", metavar="NAME", help="show remaining life across a range of this factor")
    parser.add_argument("--mission", type=float, metavar="HOURS", help="show the risk of a mission this long")
    parser.add_argument("--set", action="append", default=[], metavar="FACTOR=VALUE", help="that mission's stress")
    parser.add_argument("--horizon", type=float, default=200.0, metavar="H", help="flight hours to plan; default 200")
    parser.add_argument("--risk", type=float, default=0.01, metavar="P", help="per flight, any cause; default 0.01")
    parser.add_argument("--flight-hours", type=float, default=0.5, metavar="H", help="one flight; default 0.5")
    parser.add_argument("--failure-cost", type=float, metavar="C", help="default: the cost of all the parts")
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    factors = dict(map(_setting, arguments.set))
    if factors and arguments.mission is None:
        raise InputError("--set describes a mission; give its length with --mission HOURS")
    with reading(arguments.state) as fleet:
        vehicles = {vehicle.id: vehicle for vehicle in fleet.vehicles(0)}
        if arguments.vehicle not in vehicles:
            cure = suggest(arguments.vehicle, vehicles) if vehicles else "import or serve some flights first"
            raise InputError(f"{arguments.state}: has no vehicle {arguments.vehicle!r}; {cure}")
        history = with_pack_life(fleet, read_history(fleet, arguments.vehicle))
    health = mapping(vehicles[arguments.vehicle].health)
    table, is_own = find_table(arguments.state, health.get("table"), load_bytes(arguments.table))
    wear = history.wear(table)
    usual = usual_stress(wear, history)
    report = {
        "vehicle": arguments.vehicle,
        "table": table.digest,
        "own_table": is_own,
        "flight_hours": wear.flight_hours,
        "unseen_hours": unseen_hours(health, wear),
        "basis": {part: wear.basis(part) for part in wear.bank.parts},
        **Belief(wear, health).summary(),
        "renewal_gains": renewal_gains(wear, health=health),
        "life_across": None if arguments.factor is None else life_across(wear, arguments.factor, usual, health),
        "what_if": None if arguments.mission is None else what_if(wear, arguments.mission, factors, usual, health),
        "plan": replacement_plan(
            wear, arguments.horizon, arguments.risk, arguments.flight_hours, arguments.failure_cost, health=health
        ),
    }
    print(json.dumps(report) if arguments.json else "\n".join(printable(line, 600) for line in describe(report)))


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"--set {text!r}: write FACTOR=NUMBER, as in ambient_temperature=35") from None
