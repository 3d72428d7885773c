"""Boil samples down to one value a second for each signal, and add the vehicle's ratings."""

from collections import defaultdict, deque
from collections.abc import Callable
from itertools import zip_longest
from operator import attrgetter
from typing import Any

from edge_agent._config import Ratings
from edge_agent._detectors.estimators.pack_readings import guess_cells
from edge_agent._prognostics.signals import MOTOR_SIGNALS, Level
from firmware_bridge._samples import MAX_MOTORS, Battery, Environment, EscReading, Escs, Outputs, Vibration

_HOLD_S = 12.0  # PX4 sends some streams every ten seconds.
_MOTOR_KEYS = {name: [f"{name}.{motor}" for motor in range(1, MAX_MOTORS + 1)] for name in MOTOR_SIGNALS}
_ESC_KEYS = list(zip(*map(_MOTOR_KEYS.__getitem__, ("rpm", "esc_current_a", "esc_voltage_v", "esc_c")), strict=True))
_esc_signals = attrgetter("rpm", "current_a", "voltage_v", "temperature_c")
_MOST_VALUES = 2000  # Samples may pile up if their clock stands still.
# Where each autopilot's own guidance stops calling vibration acceptable.
_VIBRATION_LIMITS = {"ardupilot": 30.0, "px4": 4.905, "px4_legacy": 0.02}
_CELL_FULL_V = 4.2
# Assumed: a multirotor hovers at half of its thrust, which is 0.5^0.5 of top speed and 0.5^1.5 of full current.
_HOVER_SHARES = {
    "max_rpm": ("rpm", 0.7),
    "esc_rated_a": ("esc_current_a", 0.35),
    "pack_rated_a": ("pack_current_a", 0.35),
}
_HOVER_LEARNING_S = 1800


class SignalMeter:
    def __init__(self, stated: Ratings, hover: dict[str, list[float]]) -> None:
        """`hover` holds [seconds, mean] for each rating that is learnt, and is kept up to date in place."""
        self.detected_cells: int | None = None
        self._stated = stated
        self._hover = hover
        self._values: defaultdict[str, list[float]] = defaultdict(list)
        self._rounds: deque[tuple[EscReading | None, ...]] = deque(maxlen=_MOST_VALUES)
        self._commands: deque[tuple[float | None, ...]] = deque(maxlen=_MOST_VALUES)
        self._held: dict[str, tuple[float, Level]] = {}
        self._highest_v = 0.0

    def handlers(self) -> dict[type, Callable[[Any], None]]:
        return {
            Escs: self._escs,
            Outputs: self._outputs,
            Battery: self._battery,
            Vibration: self._vibration,
            Environment: self._environment,
        }

    def read(self, t: float, flying: bool) -> dict[str, Level]:
        """The means since the last reading."""
        self._sort_by_motor()
        for name, values in self._values.items():
            self._held[name] = (t, Level(sum(values) / len(values)))
        self._values.clear()
        signals = {name: level for name, (then, level) in self._held.items() if t - then <= _HOLD_S}
        return signals | {name: Level(value) for name, value in self._ratings(signals, flying).items() if value}

    def forget_pack(self) -> None:
        """The next flight may be on a pack with other cells."""
        self._highest_v = 0.0

    def _ratings(self, signals: dict[str, Level], flying: bool) -> dict[str, float | None]:
        ratings: dict[str, float | None] = {}
        for rating, (signal, share) in _HOVER_SHARES.items():
            seconds, mean = self._hover.get(rating, (0.0, 0.0))
            if flying and seconds < _HOVER_LEARNING_S:
                values = [signals[key].mean for key in _MOTOR_KEYS.get(signal, [signal]) if key in signals]
                if sum(values) > 0:
                    mean += (sum(values) / len(values) - mean) / (seconds + 1)
                    self._hover[rating] = [seconds + 1, mean]
            ratings[rating] = getattr(self._stated, rating) or mean / share
        if "pack_voltage_v" in signals:
            self._highest_v = max(self._highest_v, signals["pack_voltage_v"].mean)
            guess = guess_cells(self._highest_v)
            ratings["pack_full_v"] = (self._stated.battery_cells or self.detected_cells or guess) * _CELL_FULL_V
        return ratings

    def _add(self, name: str, value: float | None) -> None:
        if value is not None and len(values := self._values[name]) < _MOST_VALUES:
            values.append(value)

    def _escs(self, sample: Escs) -> None:
        self._rounds.append(sample.motors)

    def _outputs(self, sample: Outputs) -> None:
        self._commands.append(sample.motors)

    def _sort_by_motor(self) -> None:
        """Once a second, which costs far less than once a sample."""
        columns = list(zip(_MOTOR_KEYS["command"], zip_longest(*self._commands), strict=False))
        for keys, escs in zip(_ESC_KEYS, zip_longest(*self._rounds), strict=False):
            columns += zip(keys, zip(*map(_esc_signals, filter(None, escs)), strict=True), strict=False)
        for key, column in columns:
            if values := [value for value in column if value is not None]:
                self._values[key] = values
        self._rounds.clear()
        self._commands.clear()

    def _battery(self, sample: Battery) -> None:
        if sample.instance == 0:
            self._add("pack_voltage_v", sample.voltage_v)
            self._add("pack_current_a", sample.current_a)
            self._add("pack_c", sample.temperature_c)

    def _vibration(self, sample: Vibration) -> None:
        self._add("vibration", sample.level)
        self._add("vibration_limit", _VIBRATION_LIMITS[sample.metric])

    def _environment(self, sample: Environment) -> None:
        self._add("ambient_c", sample.ambient_c)
        self._add("humidity_pct", sample.humidity_pct)
        self._add("board_c", sample.board_c)
        self._add("imu_c", sample.imu_c)
