// The vehicle from above, each part marked with its state.
import { svg } from "./dom.js";
import { SIGNS } from "./words.js";

const QUAD_X_DEGREES = [45, 225, 315, 135]; // Motors 1 to 4, as ArduPilot and PX4 number them.
const CORE = { controller: [0, -38], imu: [0, -15], battery: [0, 8], wiring: [0, 31], radio: [0, 54] };

function part(components, name, shape, label, [x, y]) {
  if (!components[name]) return null;
  const state = Object.hasOwn(SIGNS, components[name].state) ? components[name].state : "unknown";
  const text = svg("text", { x, y }, `${SIGNS[state]} ${label}`);
  return svg("g", { class: state, "data-part": name }, svg("title", {}, `${name}: ${state}`), shape, text);
}

const box = ([x, y], width, height, rx = 5) => svg("rect", { x: x - width / 2, y: y - height / 2, width, height, rx });

export function airframe(components) {
  const rotors = Object.keys(components).filter((name) => name.startsWith("rotor."));
  const motors = rotors.map((name) => Number(name.split(".")[1])).sort((a, b) => a - b);
  const count = motors.length;
  const radius = Math.min(62, 0.92 * 200 * Math.sin(Math.PI / Math.max(count, 2)));
  const arms = motors.map((motor, index) => {
    const angle = ((count === 4 ? QUAD_X_DEGREES[index] : (360 * index) / count) * Math.PI) / 180;
    const at = (distance) => [Math.round(distance * Math.sin(angle)), Math.round(-distance * Math.cos(angle))];
    const [[cx, cy], esc] = [at(200), at(108)];
    return [
      svg("line", { x1: 0, y1: 0, x2: cx, y2: cy }),
      part(components, `propeller.${motor}`, svg("circle", { cx, cy, r: radius }), `prop ${motor}`, [cx, cy - 0.72 * radius]),
      part(components, `rotor.${motor}`, svg("circle", { cx, cy, r: radius / 2 }), `rotor ${motor}`, [cx, cy]),
      part(components, `esc.${motor}`, box(esc, 54, 20), `ESC ${motor}`, esc),
    ];
  });
  const core = Object.entries(CORE).map(([name, place]) => part(components, name, box(place, 84, 19), name === "imu" ? "IMU" : name, place));
  const reach = count === 4 ? 212 : 268;
  return svg("svg", { class: "airframe", viewBox: `${-reach} ${-reach} ${2 * reach} ${2 * reach}`, role: "img", "aria-label": "The airframe, part by part" },
    arms, part(components, "frame", box([0, 0], 102, 146, 16), "frame", [0, -60]), core, count === 4 && svg("text", { x: 0, y: -92 }, "▲ front"));
}
