"""The gates of a model file, a reliability network and an effects tree: k-out-of-n, and the order of solving.

All three write k-out-of-n as `inputs` with `min_working`: the node works while at least that many of its inputs do.
It counts working inputs, not failed ones, because a model's number of inputs depends on the vehicle's motors.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from firmware_bridge._intake import Section, printable

MIN_WORKING = "min_working"
_OLD_KEYS = ("k_of_n", "k", "k_failed")


def check_spelling(sections: Collection[Section]) -> None:
    """Some of the old keys count failures, so a file may not mix them with `min_working`."""
    new = next((section for section in sections if MIN_WORKING in section), None)
    old = next(((section, key) for section in sections for key in _OLD_KEYS if key in section), None)
    if new is not None and old is not None:
        raise old[0].error(
            old[1],
            f"is an older spelling of k-out-of-n, and {printable(new.place)} has `{MIN_WORKING}`;"
            f" use only `inputs` with `{MIN_WORKING}`, the number of them that must work",
        )


def working_needed(section: Section, input_count: float = math.inf) -> int:
    """How many inputs must work. A model file's old `k` counts the same thing."""
    return section.integer("k" if "k_of_n" in section else MIN_WORKING, low=1, high=input_count)


def failures_needed(section: Section, input_count: int, old_gate: str, old_key: str) -> int:
    """How many failed inputs fail a fault tree's gate. With `gate = old_gate`, `old_key` gives that very number."""
    if ("gate" in section) == (MIN_WORKING in section):
        raise section.error("", f'give either `gate` ("and" or "or") or `{MIN_WORKING}` with its inputs')
    if MIN_WORKING in section:
        return input_count + 1 - working_needed(section, input_count)
    if section.text("gate") == old_gate:
        return section.integer(old_key, low=1, high=input_count)
    if old_key in section:
        raise section.error(old_key, f'goes only with gate = "{old_gate}"; remove it')
    return input_count if section.choice("gate", ("and", "or")) == "and" else 1


def inputs_first(top: Section, key: str, inputs: Mapping[str, Iterable[str]]) -> list[str]:
    """The nodes under `key`, each after its inputs."""
    try:
        return [name for name in TopologicalSorter(inputs).static_order() if name in inputs]
    except CycleError as error:
        raise top.error(key, f"{printable(' -> '.join(error.args[1]))} is a loop; remove one of its links") from None
