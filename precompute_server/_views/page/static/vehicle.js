// One vehicle, live.
import { airframe } from "./airframe.js";
import { get } from "./api.js";
import { card, el, href, link, note, put, refresh, select, table } from "./dom.js";
import { heard, reason } from "./fleet.js";
import { AMBER, GREY, INK, RED, band, draw, line, plotArea, rule } from "./plots.js";
import { badge, basisTag, capital, figure, life, lifeBar, percent, short, spaced } from "./words.js";

const QUANTITIES = { resistance_ohm: "Resistance", power_coefficient: "Power for its rpm", power_share: "Power share", vibration: "Vibration" };

function summary(vehicle) {
  const { health } = vehicle, off = Array.isArray(health?.checks_off) ? health.checks_off : [];
  return el("section", { class: `card toned ${vehicle.verdict}` },
    el("div", { class: "row" }, badge(vehicle.verdict, "large"), el("h1", {}, vehicle.id),
      el("a", { class: "button push", href: href("events", vehicle.id) }, "Events"),
      el("a", { class: "button", href: href("maintenance", vehicle.id) }, "Maintenance")),
    el("div", { class: "lead" }, reason({ ...vehicle, alarms: [] })),
    vehicle.alarms.filter((alarm) => alarm.number !== vehicle.event).map((alarm) => el("p", {}, badge(alarm.severity), ` ${alarm.message} `, link(["event", alarm.number], "Details"))),
    note(`Heard ${heard(vehicle)} · ${figure(vehicle.flight_hours, 3)} flight hours · pack ${health?.pack ?? "with no id"} · next flight’s risk from wear ${percent(vehicle.next_flight?.risk)} · table `, short(vehicle.table)),
    vehicle.liveness === "online" && off.length > 0 && note(`Not checked, for want of telemetry: ${off.map(spaced).join(", ")}.`));
}

function parts(vehicle) {
  // What was well when it was last heard is not known to be well now.
  const current = (part) => (vehicle.liveness !== "online" && part.state === "ok" ? { ...part, state: "unknown" } : part);
  const components = Object.fromEntries(Object.entries(vehicle.health?.components ?? {}).map(([name, part]) => [name, current(part)]));
  const rows = Object.entries(components).map(([name, part]) => [name, badge(part.state), life(part), lifeBar(part), basisTag(part.basis)]);
  return [
    card("Airframe", note("A diagram: your frame may place its motors differently."), airframe(components), el("div", { class: "row" }, ["ok", "degraded", "critical", "unknown"].map((state) => badge(state)))),
    card("Remaining life", note("Flight hours, with the 90 % interval. Hatched and italic lives rest on assumptions alone. They count wear only, not a fault that has raised an alarm."),
      table(["Part", "State", "Life left", "1 h to 30,000 h", "Rests on"], rows, "compact")),
  ];
}

function drawReliability(area, history, level) {
  const x = history.flight_hours, series = Object.entries(history[level]);
  const lowest = Math.min(...history.system.reliability);
  const shown = series.sort(([, a], [, b]) => Math.min(...a.reliability) - Math.min(...b.reliability)).slice(0, 6);
  const traces = [line("vehicle", x, history.system.reliability, 0, { color: INK, width: 4 }), ...shown.map(([name, each], index) => line(spaced(name), x, each.reliability, index))];
  return draw(area, traces, { x: "Flight hours", y: "Reliability", yaxis: { range: [Math.min(0.99, lowest - 0.02 * (1 - lowest)), 1 + Math.max(0.0005, 0.04 * (1 - lowest))] } });
}

function drawLife(area, history, name) {
  const part = history.components[name];
  return draw(area, band(`${name}: median and 90 % band`, history.flight_hours, part, part.basis), { x: "Flight hours", y: "Hours left", yaxis: { rangemode: "tozero" } });
}

function drawTrajectory(area, match) {
  const { hours, readings, failed, degraded } = match;
  const points = (name, inspection, marker) => {
    const chosen = readings.filter((reading) => reading.inspection === inspection);
    return chosen.length ? [{ type: "scatter", mode: "markers", name, x: chosen.map((r) => r.hours), y: chosen.map((r) => r.value), marker }] : [];
  };
  const traces = [
    ...(match.basis === "measured" ? [line("the table alone", hours, match.table.p50, 0, { color: GREY, dash: "dash" })] : []),
    ...band(match.basis === "measured" ? "matched trajectories" : "the table’s trajectories", hours, match.matched, match.basis),
    ...points("flights", false, { color: INK, size: 5 }),
    ...points("inspections", true, { color: AMBER, size: 10, symbol: "diamond" }),
  ];
  const levels = [match.matched.p50[0], failed, ...readings.map((reading) => reading.value)];
  const [low, high] = [Math.min(...levels), Math.max(...levels)];
  return draw(area, traces, {
    x: "Hours on this part", y: `${QUANTITIES[match.indicator] ?? capital(spaced(match.mechanism))}, against new`,
    yaxis: { range: [low - 0.1 * (high - low), high + 0.15 * (high - low)] },
    shapes: [rule("y", degraded, "degraded", AMBER), rule("y", failed, "failed", RED), rule("x", match.now_hours, "now", GREY)],
  });
}

/** A plot with a menu that keeps its choice when new data comes. */
function chooser(title, label) {
  const [area, menu] = [plotArea(title), el("span", { class: "push" })];
  const node = el("section", { class: "card" }, el("div", { class: "row" }, el("h2", {}, title), menu), area);
  let chosen;
  function show(options, first, paint) {
    node.hidden = !options.length;
    const values = options.map(([value]) => value), pick = values.includes(chosen) ? chosen : values.includes(first) ? first : values[0];
    const control = select(label, options, pick, (event) => paint(area, (chosen = event.target.value)));
    control.setAttribute("aria-label", label);
    put(menu, control);
    return options.length && paint(area, pick);
  }
  node.hidden = true;
  return { node, show };
}

export function vehicleView(root, id) {
  const [top, middle, caveat] = [el("div"), el("div", { class: "two narrow-first" }), note()];
  const [matches, reliability, lives] = [chooser("Measurements and trajectories", "Part measured"), chooser("Reliability over time", "Level"), chooser("Remaining life over time", "Part")];
  put(root, top, middle, matches.node, el("div", { class: "two" }, reliability.node, lives.node), caveat);
  let version, busy = false;

  async function showHistory(due) {
    const history = await get(["vehicles", id, "history"]), flown = history.flight_hours.at(-1) > 0;
    const named = (match) => `${match.part}: ${spaced(match.mechanism)}`;
    const first = history.trajectories.find((match) => match.part === due) ?? history.trajectories.find((match) => match.basis === "measured");
    put(caveat, !flown && "Plots appear once a flight has been recorded.", flown && !history.own_table && "The server lacks this vehicle’s table, so the plots use its own.");
    await matches.show(history.trajectories.map((match) => [named(match), named(match)]), first && named(first),
      (area, name) => drawTrajectory(area, history.trajectories.find((match) => named(match) === name)));
    await reliability.show(flown ? [["functions", "Weakest functions"], ["components", "Weakest components"]] : [], "functions", (area, level) => drawReliability(area, history, level));
    await lives.show(flown ? Object.keys(history.components).map((name) => [name, name]) : [], due, (area, name) => drawLife(area, history, name));
  }

  return async () => {
    const vehicle = await get(["vehicles", id]);
    refresh(top, summary(vehicle));
    refresh(middle, vehicle.health && parts(vehicle));
    if (version !== vehicle.history_version && !busy) {
      [version, busy] = [vehicle.history_version, true];
      showHistory(vehicle.due_first?.part).catch((error) => put(caveat, error.message)).finally(() => (busy = false));
    }
  };
}
