"""Updates a network from observed cases (Bartram and Mahadevan, sections 3.1 and 3.4)."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from firmware_bridge._errors import InputError
from firmware_bridge._intake import Row, Sheet, column_key, open_sheet, printable, suggest
from precompute_server._reliability.network import PREVIOUS, Array, Gate, Network, Node, Table, state_index

_log = logging.getLogger(__name__)
UNSEEN = frozenset({"", "?", "na", "n/a", "#n/a", "nan"})
_UNIT = "unit"
Case = dict[str, int]


def with_tests(node: Node, survivors: float, failures: float) -> Node:
    """After more tests of a two-state node as a whole."""
    rule = node.rule
    if isinstance(rule, Table) and not rule.parents:
        return (
            node
            if rule.fixed
            else replace(node, rule=replace(rule, weights=rule.weights + np.array([survivors, failures])))
        )
    return replace(node, tests=(node.tests[0] + survivors, node.tests[1] + failures))


def learn_cases(network: Network, path: Path) -> Network:
    """A row is a case, and a column a node. The rows of each `unit` are its flights, in order."""
    tally = _Tally(network)
    keys = {column_key(name) for name in network.nodes}
    latest: dict[str, Case] = {}
    with open_sheet(path, lambda found: not keys.isdisjoint(found), "the names of the network's nodes") as sheet:
        if len(keys) < len(network.nodes):
            raise InputError(f"{network.source}: two nodes' names differ only in case or spacing; rename one")
        columns = {name: sheet.columns[column_key(name)] for name in network.nodes if column_key(name) in sheet.columns}
        if others := [sheet.names[index] for key, index in sheet.columns.items() if key not in keys | {_UNIT}]:
            _log.warning("%s: left out columns that name no node: %s", path, printable(", ".join(others)))
        for row in sheet:
            unit = row.cells[sheet.columns[_UNIT]] if _UNIT in sheet.columns else ""
            case = _case(network, sheet, row, columns)
            before = {PREVIOUS + name: state for name, state in latest.get(unit, {}).items()}
            whole = before | case
            if conflict := tally.add(whole):
                raise sheet.error(row.line, f"{conflict!r} contradicts its gate; correct it, or give it `parents`")
            latest[unit] = {name: whole[name] for name in network.nodes if name in whole}
    if not latest:
        raise InputError(f"{path}: holds no cases; add rows under the header")
    return tally.updated()


def _case(network: Network, sheet: Sheet, row: Row, columns: dict[str, int]) -> Case:
    case = {}
    for name, column in columns.items():
        word, states = row.cells[column], network.states(name)
        if (index := state_index(states, word, network.of_working)) is not None:
            case[name] = index
        elif word.casefold() not in UNSEEN:
            raise sheet.error(row.line, f"{printable(word, 40)!r} is not a state of {name!r}; {suggest(word, states)}")
    return case


class _Tally:
    """No case counts twice: it is a test of a node as a whole only if it shows nothing below that node."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._below = {name: network.ancestors(name) for name in network.nodes}
        self._rows: dict[str, Array] = {
            name: np.zeros_like(node.rule.weights)
            for name, node in network.nodes.items()
            if isinstance(node.rule, Table)
        }
        self._tests = {name: [0, 0] for name in network.nodes}

    def add(self, case: Case) -> str | None:
        """Fills in the gates that follow from the case. Returns one that the case contradicts."""
        for name, node in self._network.nodes.items():
            rule = node.rule
            complete = all(parent in case for parent in rule.parents)
            if complete and isinstance(rule, Gate) and min(rule.passes) == 1:
                failed = sum(case[parent] == len(self._network.states(parent)) - 1 for parent in rule.parents)
                if case.setdefault(name, int(failed >= rule.needed)) != (failed >= rule.needed):
                    return name
            elif name in case and complete and isinstance(rule, Table):
                self._rows[name][tuple(case[key] for key in (*rule.parents, name))] += 1
            elif name in case and len(node.states) == 2 and self._is_opaque(name, case):
                self._tests[name][case[name]] += 1
        return None

    def _is_opaque(self, name: str, case: Case) -> bool:
        below = self._below[name]
        return below.isdisjoint(case) and not any(key.startswith(PREVIOUS) for key in below)

    def updated(self) -> Network:
        nodes = {}
        for name, node in self._network.nodes.items():
            if isinstance(rule := node.rule, Table):
                node = replace(
                    node, rule=replace(rule, weights=rule.weights + self._rows[name] * ~rule.fixed[..., None])
                )
            nodes[name] = with_tests(node, *self._tests[name]) if any(self._tests[name]) else node
        return replace(self._network, nodes=nodes)
