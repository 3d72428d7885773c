"use strict";
// Text from logs never reaches Plotly, which would read it as markup: captions are HTML that the template escaped.

const vehicles = JSON.parse(document.getElementById("data").textContent);
// Okabe and Ito's palette, with the yellow last because it is faint on white.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#f0e442"];
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "cross", "x", "star", "triangle-down"];
const ACCENT = "#1f5fbf";
const ALARMS = { warning: "#a86400", critical: "#b3261e" };
const QUANTITIES = {
  command: "Motor commands, %",
  rpm: "Motor speeds, rpm",
  esc_current: "Motor currents, A",
  pack_voltage: "Pack voltage, V",
  pack_current: "Pack current, A",
  vibration: "Vibration, in the autopilot's metric",
};
const LONGEST_JOINED_GAP_S = 5;

const colour = (motor) => (motor ? COLOURS[(motor - 1) % COLOURS.length] : ACCENT);

function plot(element, traces, xaxis, alarms = []) {
  const axis = { gridcolor: "#e9edf1", zeroline: false, automargin: true };
  const layout = {
    height: 230,
    margin: { l: 40, r: 10, t: 26, b: 38 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#5b6875" },
    xaxis: { ...axis, ...xaxis },
    yaxis: axis,
    hovermode: "x unified",
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // A finger must be able to scroll the page.
    showlegend: traces.length > 1,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    shapes: alarms.map(({ t, severity }) => ({
      type: "line", x0: t, x1: t, yref: "paper", y0: 0, y1: 1,
      line: { color: ALARMS[severity], width: 1.5, dash: "dash" },
    })),
  };
  Plotly.newPlot(element, traces, layout, { displayModeBar: false, responsive: true });
}

const seconds = () => ({ title: { text: "seconds in the log", standoff: 6 } });

function line({ motor, values }, { start_s, step_s }) {
  const x = [], y = [];
  values.forEach((value, index) => {
    if (value === null) return;
    const t = start_s + (index + 0.5) * step_s;
    if (t - x.at(-1) > Math.max(LONGEST_JOINED_GAP_S, 2 * step_s)) x.push(t), y.push(null);
    x.push(t), y.push(value);
  });
  const style = { color: colour(motor), width: 1.4, dash: motor > COLOURS.length ? "dot" : "solid" };
  return { x, y, mode: "lines", name: motor ? `M${motor}` : "", line: style };
}

const drawers = {
  evidence(element, vehicle, index) {
    const found = vehicle.findings[index], { t, value } = found.evidence.series;
    const trace = { x: t, y: value, name: "", mode: "lines+markers", line: { color: ACCENT }, marker: { size: 4 } };
    plot(element, [trace], { title: { text: "seconds in the log; dashed: the alarm", standoff: 6 } }, [found]);
  },

  flight(element, vehicle, quantity) {
    const number = Number(element.closest("details").dataset.flight), { plots } = vehicle.flights[number - 1];
    const traces = plots.series.filter((series) => series.quantity === quantity).map((series) => line(series, plots));
    plot(element, traces, seconds(), vehicle.findings.filter((found) => found.flight === number));
  },

  trend(element, vehicle, name) {
    const { scale } = vehicle.indicators.find((each) => each.name === name), traces = new Map();
    for (const flight of vehicle.flights) {
      for (const { component, value, sd } of flight.indicators.filter((indicator) => indicator.name === name && indicator.value !== null)) {
        const motor = Number(component.split(".")[1]) || 0;
        // Levels in different vibration metrics are not comparable, so they are not joined.
        const key = name.startsWith("vibration") ? flight.vibration_metric : motor ? `M${motor}` : "";
        if (!traces.has(key)) {
          const index = motor || traces.size;
          traces.set(key, {
            x: [], y: [], name: key, mode: "lines+markers", line: { color: colour(index), width: 1 },
            marker: { size: 7, symbol: SYMBOLS[Math.max(index - 1, 0) % SYMBOLS.length] },
            error_y: { array: [], thickness: 1.2, width: 3 },
          });
        }
        const trace = traces.get(key);
        trace.x.push(flight.number), trace.y.push(value * scale), trace.error_y.array.push(2 * sd * scale);
      }
    }
    const dtick = Math.ceil(vehicle.flights.length / 12);
    plot(element, [...traces.values()], { title: { text: "flight", standoff: 6 }, tick0: 1, dtick });
  },
};

function draw(element) {
  if (element.classList.contains("js-plotly-plot")) return;
  const { draw: kind, vehicle, item } = element.dataset;
  drawers[kind](element, vehicles[vehicle - 1], item);
}

const nearby = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
  { rootMargin: "600px" },
);

function addFigures(details) {
  const grid = details.querySelector(".grid"), { vehicle, flight } = details.dataset;
  if (!details.open || grid.childElementCount) return;
  const { series } = vehicles[vehicle - 1].flights[flight - 1].plots;
  for (const [item, title] of Object.entries(QUANTITIES)) {
    if (!series.some(({ quantity }) => quantity === item)) continue;
    const figure = grid.appendChild(document.createElement("figure"));
    figure.appendChild(document.createElement("figcaption")).textContent = title;
    const element = figure.appendChild(document.createElement("div"));
    element.className = "plot";
    Object.assign(element.dataset, { draw: "flight", vehicle, item });
    nearby.observe(element);
  }
}

function openFlight(hash) {
  document.getElementById(hash.slice(1))?.closest("details")?.setAttribute("open", "");
}

document.querySelectorAll(".plot").forEach((element) => nearby.observe(element));
for (const details of document.querySelectorAll("details[data-flight]")) {
  details.addEventListener("toggle", () => addFigures(details));
  addFigures(details);
}
document.querySelectorAll("a").forEach((link) => link.addEventListener("click", () => openFlight(link.hash)));
if (location.hash) openFlight(location.hash);
addEventListener("beforeprint", () => {
  document.querySelectorAll("details.quiet, details.assumed").forEach((details) => (details.open = true));
  for (const element of document.querySelectorAll(".plot")) {
    if (element.closest("details:not([open])")) continue;
    draw(element);
    for (const svg of element.querySelectorAll(".main-svg")) {
      // So that the drawing scales to the paper.
      svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`);
    }
  }
});
addEventListener("afterprint", () => {
  document.querySelectorAll(".main-svg").forEach((svg) => svg.removeAttribute("viewBox"));
});
