"""Payloads as text for a terminal."""

from typing import Any

from edge_agent._schema.messages import MAX_LIFE_HOURS, Event, Flight
from firmware_bridge._intake import printable

_ENDINGS = {
    "log_ended": ", still armed when the log ends",
    "link_lost": ", until telemetry was lost",
    "power_lost": ", until the agent lost power",
    "reboot": ", until the autopilot restarted",
}


def hours(value: float) -> str:
    if value >= MAX_LIFE_HOURS:
        return "no limit"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def life(estimate: dict[str, Any]) -> str:
    low, median, high = (hours(estimate["rul_hours"][key]) for key in ("p05", "p50", "p95"))
    return f"{'at most ' * estimate.get('rul_is_upper_bound', False)}{median} h ({low} to {high})"


def describe_event(event: Event) -> str:
    label = event.severity.upper() if event.state == "raised" else "cleared"
    lines = [f"{event.t:8.1f} s  {label:<8}  {event.component}: {event.message}"]
    if event.diagnosis:
        lines += [f"{'':22}{line}" for line in describe_diagnosis(event.diagnosis.to_dict())]
    return "\n".join(printable(line, 600) for line in lines)


def describe_diagnosis(diagnosis: dict[str, Any]) -> list[str]:
    causes = "; ".join(f"{c['title']} ({c['part']}) {min(c['probability'], 0.99):.0%}" for c in diagnosis["causes"][:3])
    lines = [f"{'Possible causes' if diagnosis['ambiguous'] else 'Likely cause'}: {causes}."]
    return [*lines, f"Next ({diagnosis['next_test']}): {diagnosis['next_check']}"] if diagnosis["next_test"] else lines


def describe_flight(flight: Flight) -> str:
    alarms = ", ".join(f"{event.component} {event.kind}" for event in flight.events) or "none"
    return printable(
        f"Flight at {flight.t:.1f} s: armed for {flight.duration_s:.1f} s, {flight.air_s:.0f} s in the air"
        f"{_ENDINGS.get(flight.ended, '')}. Alarms: {alarms}.",
        600,
    )


def describe_health(health: dict[str, Any], current: bool = True) -> str:
    """With `current` false there is no telemetry to be had, so `unknown` would say nothing and is left out."""

    def state(estimate: dict[str, Any]) -> str:
        return str(estimate["state"]) if current or estimate["state"] != "unknown" else "-"

    verdict = f"{health['state']}, " * current + f"{len(health['alarms'])} open alarms"
    lines = [
        f"Vehicle: {verdict}, {health['flight_hours']:.2f} flight hours.",
        f"Reliability {health['reliability']:.4f}; first failure in {life(health)}.",
        f"{'part':<12} {'state':<9} {'reliability':<12} {'life left (90 % interval)':<32} {'basis':<9} assumed factors",
    ]
    for name, part in health["components"].items():
        figures = f"{state(part):<9} {part['reliability']:<12.4f} {life(part):<32}"
        lines.append(f"{name:<12} {figures} {part['basis']:<9} {', '.join(part['assumed']) or '-'}")
    if any(part["basis"] == "prior" for part in health["components"].values()):
        lines.append(
            "A life whose basis is `prior` rests on the model's assumptions, not on measurements of this part."
        )
    return "\n".join(map(printable, lines))
