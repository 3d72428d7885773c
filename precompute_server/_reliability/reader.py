"""Reads a network file, with the FMEA table and the cases that it names."""

import math
from pathlib import Path

import numpy as np

from firmware_bridge._intake import Section, column_key, printable, read_toml, suggest
from precompute_server._model.gates import MIN_WORKING, check_spelling, failures_needed, inputs_first
from precompute_server._reliability.cases import learn_cases
from precompute_server._reliability.fmea import read_fmea
from precompute_server._reliability.network import BINARY, PREVIOUS, Array, Gate, Network, Node, Table, state_index
from precompute_server._reliability.priors import COUNT_KEYS, MAX_COUNT, read_counts, read_prior

MAX_NODES = 500
MAX_TABLE_ENTRIES = 1024
"""Second moments need the square of this."""
DEFAULT_WEIGHT = 0.75
"""That of Kim and others' case study."""
_GATE_KEYS = ("inputs", "gate", MIN_WORKING)
_ROW_KEYS = ("prior", "tests", "probability")
_FUSION_KEYS = ("prior", "tests", "weight", "components")


def read_network(path: Path) -> Network:
    """A `.toml` network, or an FMEA table. Raises InputError."""
    is_table = path.suffix.lower() in (".csv", ".tsv")
    top = Section(str(path), "", {"fmea": path.name}) if is_table else read_toml(path)
    top.only("probabilities", "weight", "system", "fmea", "cases", "nodes")
    of_working = top.choice("probabilities", ("failure", "reliability"), "failure") == "reliability"
    sections = _node_sections(top, path.parent, of_working)
    check_spelling(sections.values())
    states = {name: _states(section) for name, section in sections.items()}
    weight = top.number("weight", DEFAULT_WEIGHT, 0, 1)
    nodes = {name: _node(section, name, states, weight, of_working) for name, section in sections.items()}
    parents = {name: [p for p in node.rule.parents if p in nodes] for name, node in nodes.items()}
    nodes = {name: nodes[name] for name in inputs_first(top, "nodes", parents)}
    tops = set(nodes).difference(*parents.values())
    system = top.choice("system", nodes) if "system" in top else tops.pop() if len(tops) == 1 else None
    network = Network(str(path), nodes, system, of_working)
    return learn_cases(network, path.parent / top.text("cases")) if "cases" in top else network


def _node_sections(top: Section, folder: Path, of_working: bool) -> dict[str, Section]:
    sections = top.sections("nodes")
    if "fmea" in top:
        if of_working:
            raise top.error("fmea", 'holds probabilities of failure; set probabilities = "failure"')
        for name, values in read_fmea(folder / top.text("fmea")).items():
            added = sections[name].values if name in sections else {}
            if MIN_WORKING in added:
                values.pop("gate", None)
            sections[name] = Section(top.file, f"nodes.{name}", values | added)
    if not 0 < len(sections) <= MAX_NODES:
        raise top.error("nodes", f"there are {len(sections)}; give from 1 to {MAX_NODES}, each as [nodes.NAME]")
    for name, section in sections.items():
        if not name or not name.isprintable() or name.startswith(PREVIOUS):
            raise section.error("", f"rename it: a name is printable text that does not start with {PREVIOUS!r}")
    return sections


def _states(section: Section) -> tuple[str, ...]:
    states = tuple(section.texts("states", list(BINARY)))
    if not 2 <= len(set(map(column_key, states))) == len(states) <= 16:
        raise section.error("states", "give 2 to 16 different names, from sound to failed")
    return states


def _node(section: Section, name: str, states: dict[str, tuple[str, ...]], weight: float, of_working: bool) -> Node:
    own, components = states[name], tuple(section.texts("components", []))
    rule: Table | Gate
    if any(key in section for key in _GATE_KEYS):
        section.only(*_GATE_KEYS, "k_failed", "passes", *_FUSION_KEYS)
        rule = _gate(section, _parents(section, "inputs", states))
    elif "parents" in section:
        section.only("states", "parents", "rows", *(_FUSION_KEYS if len(own) == 2 else ()))
        rule = _table(section, _parents(section, "parents", states), own, states, of_working)
    else:
        section.only("states", "components", *_ROW_KEYS)
        table = Table((), _row(section, len(own), of_working), np.array("probability" in section))
        return Node(own, table, components=components)
    native = read_prior(section.section("prior"), of_working) if "prior" in section else None
    tests = read_counts(section.section("tests").only(*COUNT_KEYS)) if "tests" in section else (0, 0)
    return Node(own, rule, native, tests, section.number("weight", weight, 0, 1), components)


def _parents(section: Section, key: str, states: dict[str, tuple[str, ...]]) -> tuple[str, ...]:
    names = section.texts(key)
    for name in names:
        if name.removeprefix(PREVIOUS) not in states:
            raise section.error(key, f"{printable(name, 60)!r} is not a node; {suggest(name, states)}")
    if not names or len(set(names)) != len(names):
        raise section.error(key, "give one or more nodes, each once")
    return tuple(names)


def _gate(section: Section, inputs: tuple[str, ...]) -> Gate:
    needed = failures_needed(section, len(inputs), old_gate="k_of_n", old_key="k_failed")
    passes = section.numbers("passes", len(inputs)) if "passes" in section else [1.0] * len(inputs)
    if not all(0 <= chance <= 1 for chance in passes):
        raise section.error("passes", "give probabilities from 0 to 1")
    return Gate(inputs, needed, tuple(passes))


def _table(
    section: Section,
    parents: tuple[str, ...],
    own: tuple[str, ...],
    states: dict[str, tuple[str, ...]],
    of_working: bool,
) -> Table:
    choices = [states[parent.removeprefix(PREVIOUS)] for parent in parents]
    shape = tuple(map(len, choices))
    if math.prod(shape) * len(own) > MAX_TABLE_ENTRIES:
        raise section.error("parents", f"make a table of over {MAX_TABLE_ENTRIES} entries; group some under a gate")
    weights, fixed, seen = np.ones((*shape, len(own))), np.zeros(shape, bool), set()
    for row in section.section_list("rows"):
        words = row.only("given", *_ROW_KEYS).raw("given")
        if not isinstance(words, list) or len(words) != len(parents):
            raise row.error("given", f"must list one state for each of {', '.join(parents)}")
        place = tuple(_given(row, word, known, of_working) for word, known in zip(words, choices, strict=True))
        if place in seen:
            raise row.error("given", "repeats an earlier row; remove one")
        seen.add(place)
        weights[place], fixed[place] = _row(row, len(own), of_working), "probability" in row
    return Table(parents, weights, fixed)


def _given(row: Section, word: object, states: tuple[str, ...], of_working: bool) -> int:
    if (index := state_index(states, word, of_working)) is None:
        raise row.error("given", f"{printable(str(word), 60)!r} is not a state; {suggest(str(word), states)}")
    return index


def _row(section: Section, size: int, of_working: bool) -> Array:
    if "probability" in section:
        if "prior" in section or "tests" in section:
            raise section.error("probability", "is exact and learns nothing; write prior = { estimate = ... } instead")
        return _exact(section, size, of_working)
    if size > 2:
        return 1 + _per_state(section, "prior", size) + _per_state(section, "tests", size)
    tests = read_counts(section.section("tests").only(*COUNT_KEYS)) if "tests" in section else (0, 0)
    prior = read_prior(section.section("prior"), of_working)
    return np.array([prior.beta + tests[0], prior.alpha + tests[1]], float)


def _exact(section: Section, size: int, of_working: bool) -> Array:
    if size == 2:
        chance = section.number("probability", low=0, high=1)
        return np.array([chance, 1 - chance] if of_working else [1 - chance, chance])
    chances = _per_state(section, "probability", size)
    if abs(chances.sum() - 1) > 1e-6:
        raise section.error("probability", f"adds up to {chances.sum():g}; make it 1")
    return chances


def _per_state(section: Section, key: str, size: int) -> Array:
    values = np.array(section.numbers(key, size) if key in section else [0.0] * size)
    if values.min() < 0 or values.max() > MAX_COUNT:
        raise section.error(key, f"give numbers from 0 to {MAX_COUNT:g}, one for each state")
    return values
