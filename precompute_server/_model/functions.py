"""Read the functions and the system of a model file."""

from itertools import product

from edge_agent._table.records import STATES, SYSTEM, Component, Node
from firmware_bridge._intake import Section, suggest
from precompute_server._model.gates import MIN_WORKING, check_spelling, inputs_first, working_needed

GATES = ("series", "parallel", "inputs", "table", "k_of_n")
"""The keys that list a function's inputs. The last is the old spelling of k-out-of-n."""
_COMPANIONS = {MIN_WORKING: "inputs", "rows": "table", "k": "k_of_n"}
_MAX_TABLE_INPUTS = 6


def read_nodes(top: Section, functions: dict[str, Section], components: list[Component]) -> tuple[Node, ...]:
    """Inputs first and the system last. With no [system], it needs everything that nothing else uses."""
    parts = [component.name for component in components]
    known = parts + list(functions)
    for name in functions:
        if name in parts:
            raise functions[name].error("", "a component has the same name; rename one")
    check_spelling([*functions.values(), top.section(SYSTEM)])
    nodes = {name: _node(name, section, known) for name, section in functions.items()}
    order = inputs_first(top, "functions", {name: node.inputs for name, node in nodes.items()})
    if SYSTEM in top:
        system = _node(SYSTEM, top.section(SYSTEM).only(*GATES, *_COMPANIONS), known)
    else:
        system = Node(SYSTEM, tuple(name for name in known if all(name not in n.inputs for n in nodes.values())))
    return (*(nodes[name] for name in order), system)


def _node(name: str, section: Section, known: list[str]) -> Node:
    section.only(*GATES, *_COMPANIONS, "per_motor")
    gates = [gate for gate in GATES if gate in section]
    if len(gates) != 1:
        raise section.error("", f'give one of {", ".join(GATES[:-1])}, as in series = ["a", "b"]')
    [gate] = gates
    for key, owner in _COMPANIONS.items():
        if key in section and gate != owner:
            raise section.error(key, f"belongs with {owner}; remove it, or write {owner} in place of {gate}")
    inputs = section.texts(gate)
    if not inputs or len(set(inputs)) != len(inputs):
        raise section.error(gate, "list at least one input, and each only once")
    for item in inputs:
        if item not in known:
            raise section.error(gate, f"no component or function {item!r}; {suggest(item, known)}")
    need = working_needed(section) if gate in ("inputs", "k_of_n") else 1 if gate == "parallel" else None
    probabilities = _probabilities(section, len(inputs)) if gate == "table" else ()
    return Node(name, tuple(inputs), section.flag("per_motor"), need, probabilities)


def _probabilities(section: Section, input_count: int) -> tuple[tuple[float, ...], ...]:
    """Each combination of input states takes the first row that matches it."""
    if input_count > _MAX_TABLE_INPUTS:
        raise section.error("table", f"has more than {_MAX_TABLE_INPUTS} inputs; group some in another function")
    rows = []
    for row in section.section_list("rows"):
        when = row.only("when", "then").texts("when")
        if len(when) != input_count or not set(when) <= {*STATES, "any"}:
            raise row.error("when", f"give {input_count} states, each one of {', '.join(STATES)} or any")
        then = row.numbers("then", len(STATES))
        if min(then) < 0 or abs(sum(then) - 1) > 1e-6:
            raise row.error("then", f"give the probabilities of {', '.join(STATES)}, adding up to 1")
        rows.append((when, tuple(then)))
    table = []
    for states in product(STATES, repeat=input_count):
        matches = [then for when, then in rows if all(a in ("any", b) for a, b in zip(when, states, strict=True))]
        if not matches:
            raise section.error("rows", f"no row covers {list(states)}; add one")
        table.append(matches[0])
    return tuple(table)
