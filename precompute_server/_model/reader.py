"""Read a model file and check every name in it."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, cast

from edge_agent._detectors.registry import installed, read_settings
from edge_agent._diagnosis import model as diagnosis
from edge_agent._prognostics.signals import MOTOR_SIGNALS, RATINGS, VEHICLE_SIGNALS, split_signal
from edge_agent._table.records import FORMS, SYSTEM, Component, Form
from edge_agent._table.validate import MAX_DRAWS, MAX_MECHANISMS, MIN_DRAWS
from firmware_bridge._intake import Section, read_toml, suggest
from precompute_server._model.distributions import FAMILIES, Uncertain, read_uncertain
from precompute_server._model.functions import GATES, read_nodes
from precompute_server._model.laws import KELVIN_OFFSET, LAWS, SHAPES, Slot
from precompute_server._model.spec import FactorSpec, MechanismSpec, Model, TermSpec

FORMAT = 1
SHIPPED_MODEL = Path(__file__).with_name("quadcopter.toml")
_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")
_TOP_KEYS = ("format", "name", "extends", "draws", "hyper", "factors", "components", "functions", SYSTEM)
_NOTE_KEYS = ("detectors", "diagnosis")
_MECHANISM_KEYS = ("law", "terms", "form", "direction", "a0", "life_hours", "m", "start", "scatter")
_OUTCOME_KEYS = ("degraded", "failed", "source", "indicator")
_ERROR_KEYS = ("indicator_noise", "indicator_drift", "wander")


def read_model(path: Path) -> Model:
    """Raises InputError."""
    top = _with_base(read_toml(path))
    hypers: dict[str, Uncertain] = {}
    for name in top.section("hyper"):
        hypers[name] = read_uncertain(top.section("hyper"), name, hypers)
    factors = {name: _factor(name, section, hypers) for name, section in _named(top, "factors").items()}
    components, mechanisms = [], []
    for name, section in _named(top, "components").items():
        section.only("per_motor", "cost", "mechanisms")
        components.append(Component(name, section.flag("per_motor"), section.positive("cost", 1)))
        if not section.section("mechanisms").values:
            raise section.error("", f"has no mechanism; add [{section.place}.mechanisms.NAME]")
        for mechanism, details in _named(section, "mechanisms").items():
            mechanisms.append(_mechanism(name, mechanism, details, factors, hypers))
    if not 0 < len(mechanisms) <= MAX_MECHANISMS:
        raise top.error("components", f"give 1 to {MAX_MECHANISMS} mechanisms, as [components.NAME.mechanisms.NAME]")
    draws = top.integer("draws", 256, MIN_DRAWS, MAX_DRAWS)
    if draws.bit_count() != 1:
        raise top.error("draws", "must be a power of two, such as 256")
    diagnosis.read_model(top.section("diagnosis"), components, strict=True)
    return Model(
        file=top.file,
        name=top.text("name", path.stem),
        draws=draws,
        hypers=hypers,
        factors=factors,
        components=tuple(components),
        mechanisms=tuple(mechanisms),
        nodes=read_nodes(top, _named(top, "functions"), components),
        notes={"detectors": read_settings(top.section("detectors")), "diagnosis": top.section("diagnosis").values},
    )


def _with_base(top: Section) -> Section:
    if top.integer("format", FORMAT, low=1) > FORMAT:
        raise top.error("format", f"this release reads model format {FORMAT}; upgrade Rotorwatch")
    top.only(*_TOP_KEYS, *_NOTE_KEYS)
    if "extends" not in top:
        return top
    top.choice("extends", [SHIPPED_MODEL.stem])
    return Section(top.file, "", _merged(read_toml(SHIPPED_MODEL).values, top.values))


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for alternatives in ({"a0", "life_hours"}, set(GATES)):
        if alternatives & changes.keys():
            merged = {key: value for key, value in merged.items() if key not in alternatives}
    for key, value in changes.items():
        nested = isinstance(value, dict) and isinstance(merged.get(key), dict) and not FAMILIES.keys() & merged[key]
        merged[key] = _merged(merged[key], value) if nested else value
    return merged


def _named(parent: Section, key: str) -> dict[str, Section]:
    sections = parent.sections(key)
    for name, section in sections.items():
        if not _NAME.fullmatch(name) or name in (SYSTEM, "hours"):
            raise section.error("", "rename it, using lower-case letters, digits and underscores (not system or hours)")
    return sections


def _factor(name: str, section: Section, hypers: Collection[str]) -> FactorSpec:
    section.only("unit", "prior", "limits", "epsilon", "signals", "expected", "max_jump", "reference")
    signals = section.texts("signals", [])
    for signal, rating in map(split_signal, signals):
        if signal not in VEHICLE_SIGNALS + MOTOR_SIGNALS:
            raise section.error("signals", f"no signal {signal!r}; {suggest(signal, VEHICLE_SIGNALS + MOTOR_SIGNALS)}")
        if rating and rating not in RATINGS:
            raise section.error("signals", f"no rating {rating!r}; {suggest(rating, RATINGS)}")
    low, high = section.interval("limits")
    return FactorSpec(
        name=name,
        unit=section.text("unit", ""),
        prior=read_uncertain(section, "prior", hypers),
        limits=(low, high),
        epsilon=section.positive("epsilon", (high - low) / 50),
        signals=tuple(signals),
        expected=section.interval("expected") if "expected" in section else None,
        max_jump=section.positive("max_jump") if "max_jump" in section else None,
        reference=section.number("reference", low=low, high=high) if "reference" in section else None,
    )


def _mechanism(
    component: str, name: str, section: Section, factors: dict[str, FactorSpec], hypers: Collection[str]
) -> MechanismSpec:
    slots = LAWS[section.choice("law", LAWS)] if "law" in section else ()
    section.only(*_MECHANISM_KEYS, *_OUTCOME_KEYS, *_ERROR_KEYS, *(key for slot in slots for key in _keys(slot)))
    terms = [_term(section, slot, factors, hypers) for slot in slots]
    for term in section.section_list("terms"):
        shape = term.choice("shape", SHAPES)
        slot = Slot("factor", shape, "onset" if shape in ("power", "shortfall") else "")
        terms.append(_term(term.only("shape", *_keys(slot)), slot, factors, hypers))
    if ("a0" in section) == ("life_hours" in section):
        raise section.error("", "give either a0 or life_hours")
    form = cast(Form, section.choice("form", FORMS, "power"))
    if form != "power" and "m" in section:
        raise section.error("m", "only the power form has an exponent; remove it")
    failed = read_uncertain(section, "failed", hypers)
    return MechanismSpec(
        component=component,
        name=name,
        form=form,
        rising=section.choice("direction", ("falling", "rising"), "falling") == "rising",
        terms=tuple(terms),
        pace=read_uncertain(section, "a0" if "a0" in section else "life_hours", hypers),
        pace_is_life="life_hours" in section,
        exponent=read_uncertain(section, "m", hypers, 1),
        start=read_uncertain(section, "start", hypers, 1),
        scatter=section.number("scatter", 0, low=0, high=5),
        degraded=read_uncertain(section, "degraded", hypers) if "degraded" in section else failed,
        failed=failed,
        source=section.text("source", "assumed"),
        matching={key: section.number(key, low=0, high=10) for key in _ERROR_KEYS if key in section}
        | ({"indicator": section.choice("indicator", installed().indicators)} if "indicator" in section else {}),
    )


def _keys(slot: Slot) -> list[str]:
    return [key for key in (slot.role, SHAPES[slot.shape].coefficient, slot.onset) if key]


def _term(section: Section, slot: Slot, factors: dict[str, FactorSpec], hypers: Collection[str]) -> TermSpec:
    factor = factors[section.choice(slot.role, factors)]
    onset = read_uncertain(section, slot.onset, hypers, 0) if slot.onset else Uncertain("", (0.0,))
    if slot.shape == "arrhenius":
        if factor.unit not in KELVIN_OFFSET or factor.limits[0] + KELVIN_OFFSET[factor.unit] <= 0:
            raise section.error(slot.role, f'{factor.name} needs unit = "°C" or "K", and limits above absolute zero')
        onset = Uncertain("", (-KELVIN_OFFSET[factor.unit],))
    return TermSpec(slot.shape, factor.name, read_uncertain(section, SHAPES[slot.shape].coefficient, hypers), onset)
