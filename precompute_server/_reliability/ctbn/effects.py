"""A fault tree above the faults."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_bridge._intake import Section, printable, read_toml, suggest
from precompute_server._model.gates import MIN_WORKING, check_spelling, failures_needed, inputs_first
from precompute_server._reliability.ctbn.posterior import Posterior


class Gate(NamedTuple):
    name: str
    inputs: list[str]
    needed: int
    """The effect occurs when at least this many inputs do."""


def read_effects(path: Path, faults: tuple[str, ...]) -> list[Gate]:
    """Each gate comes after its inputs."""
    file = read_toml(path).only("effects")
    sections = file.sections("effects")
    if not sections:
        raise file.error("effects", "is empty; add [effects.NAME] with a gate and its inputs")
    known = {name.casefold(): name for name in faults}
    for name, section in sections.items():
        if name.casefold() in known:
            raise section.error("", "has the name of a fault or another effect; rename it")
        known[name.casefold()] = name
    check_spelling(sections.values())
    gates = {name: _gate(name, section, known) for name, section in sections.items()}
    return [gates[name] for name in inputs_first(file, "effects", {name: gate.inputs for name, gate in gates.items()})]


def _gate(name: str, section: Section, known: dict[str, str]) -> Gate:
    section.only("inputs", "gate", MIN_WORKING, "k")
    inputs = []
    for given in section.texts("inputs"):
        if given.casefold() not in known:
            raise section.error("inputs", f"{printable(given, 60)!r} is unknown; {suggest(given, known.values())}")
        inputs.append(known[given.casefold()])
    if not inputs or len(set(inputs)) < len(inputs):
        raise section.error("inputs", "must name at least one fault or effect, and each only once")
    return Gate(name, inputs, failures_needed(section, len(inputs), old_gate="k-of-n", old_key="k"))


def effect_chances(gates: list[Gate], faults: tuple[str, ...], posterior: Posterior) -> dict[str, tuple[float, float]]:
    """Each effect's probability and standard error, from the joint posterior of the faults under it."""
    under = {name: {name} for name in faults}
    chances = {}
    for gate in gates:
        under[gate.name] = {gate.name}.union(*(under[name] for name in gate.inputs))
        cases, drawn = posterior.joint([fault for fault, name in enumerate(faults) if name in under[gate.name]])
        state = {faults[fault]: column > 0 for fault, column in zip(cases.faults, cases.present.T, strict=True)}
        for lower in gates:
            if lower.name in under[gate.name]:
                state[lower.name] = np.sum([state[name] for name in lower.inputs], axis=0) >= lower.needed
        chance = min(float(cases.weights @ state[gate.name]), 1.0)
        variance = float(np.square(cases.weights * (state[gate.name] - chance)).sum()) if drawn else 0.0
        if posterior.effective_samples and posterior.errors[cases.faults].any():
            variance += (chance * (1 - chance) + 1 / posterior.effective_samples) / posterior.effective_samples
        chances[gate.name] = chance, variance**0.5
    return chances
