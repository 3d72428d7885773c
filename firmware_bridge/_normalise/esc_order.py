"""Checks that each ESC's rpm follows the command of the motor that it is taken for.

An ESC's id is set apart from the wiring, so the two can disagree. Commands and speeds are taken as shares of their mean
over the motors. A pairing's misfit is the variation over time of speed less command, so a steady offset counts for
nothing. Another order is believed only if it fits far better than ours does with its worst motor left out, which no one
failing motor can bring about. Once an order is proved, it is not questioned until the autopilot restarts.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

from firmware_bridge._samples import Escs, LinkState, Outputs, Reboot, Sample, Vehicle

_BLOCK_S = 0.5  # Longer than a rotor lags its command.
_FEWEST_IN_BLOCK = 3  # Slow streams are not sampled together, so they get longer blocks.
_MOST_IN_BLOCK = 1000
_FEWEST_MOTORS = 3
_DRIVEN = 0.05
_STEADY = 0.1  # The change of mean rpm over mean command, from block to block, that shows a spin-up or a stall.
_TELLING = 0.03  # Commands that stray by less are lost in the ripple that the two streams catch at different moments.
_SCALES = (0.6, 1.6)  # Rpm varies by less than its command on small motors, and by more near idle.
_NOISE = 0.2  # In a block's units: a whole block that fits the wrong way round has a misfit of 2.
_DOUBT_BLOCKS, _PROOF_BLOCKS = 4, 10
# The best order's misfit against ours without its worst motor. It stays over 1.1 in 73 logs whose order is right,
# failures among them, from any starting point and at 1 Hz. It falls to 0.06 in two real logs of a wrong order.
_WRONG = 0.7
# How many times worse every exchange of two ESCs must fit, to prove our order and to prove another.
_KEEP_MARGIN, _CHANGE_MARGIN = 2.0, 3.0

_DOUBTFUL, _REORDERED = "esc_order_doubtful", "esc_order"
_Columns = dict[int, list[float]]
_Matrix = list[list[float]]


class EscOrder:
    """Passes a source's samples on, with ESC readings put in order, or withheld while their order is clearly wrong."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._order: dict[int, int] = {}
        """Where a motor's reading is found, if not in its own place. Both count from 0."""
        self._wiring: tuple[int | None, bool] | None = None
        self._problem: LinkState | None = None
        self._question()

    def check(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        for sample in samples:
            if type(sample) is Escs:
                if not self._proved:
                    yield from self._weigh(sample)
                if self._withheld:
                    continue
                if self._order:
                    readings = dict(enumerate(sample.motors))
                    sample = Escs(sample.t, tuple(readings.get(self._order.get(n, n)) for n in readings))
            elif type(sample) is Outputs:
                if not self._proved and self._speeds and len(self._commands) < _MOST_IN_BLOCK:
                    self._commands.append(sample.motors)
            elif type(sample) is Reboot:
                self._question()
            elif type(sample) is Vehicle and (sample.motor_count, sample.motors_mapped) != self._wiring:
                self._wiring, self._order = (sample.motor_count, sample.motors_mapped), {}
                self._question()
                yield from self._report(sample.t)
            yield sample

    def _question(self) -> None:
        self._proved = self._withheld = False
        self._fit = _Fit([])
        self._block_t = self._gain = 0.0
        self._commands: list[Sequence[float | None]] = []
        self._speeds: list[Sequence[float | None]] = []

    def _weigh(self, escs: Escs) -> Iterator[LinkState]:
        if not self._speeds:
            self._block_t = escs.t
        self._speeds.append([esc and esc.rpm for esc in escs.motors])
        ready = escs.t - self._block_t >= _BLOCK_S and min(len(self._commands), len(self._speeds)) >= _FEWEST_IN_BLOCK
        if not ready and len(self._speeds) < _MOST_IN_BLOCK:
            return
        commands, speeds = _columns(self._commands, _DRIVEN), _columns(self._speeds, 0)
        self._commands, self._speeds = [], []
        motors = sorted(commands.keys() & speeds.keys())
        # A motor that stops, or falls silent, takes the block with it.
        if len(motors) < _FEWEST_MOTORS or not set(motors) >= set(self._fit.motors):
            return
        command, speed = (
            [sum(columns[motor]) / len(columns[motor]) for motor in motors] for columns in (commands, speeds)
        )
        before, self._gain = self._gain, sum(speed) / sum(command)
        if abs(self._gain - before) > _STEADY * before:
            return
        if motors != self._fit.motors:
            self._fit = _Fit(motors)
        swing = sum(max(commands[motor]) - min(commands[motor]) for motor in motors) / sum(command)
        telling = self._fit.add(_shares(command), _shares(speed), least=max(_TELLING, swing / 2))
        if telling and self._fit.blocks >= _DOUBT_BLOCKS:
            self._judge(motors, self._fit.misfits())
            yield from self._report(escs.t)

    def _judge(self, motors: list[int], misfits: _Matrix) -> None:
        places = [self._order.get(motor, motor) for motor in motors]
        if sorted(places) != motors:  # Since a restart, an ESC that was moved has been silent.
            return
        ours, best = [motors.index(place) for place in places], _best_order(misfits)
        least = sum(row[esc] for row, esc in zip(misfits, best, strict=True))
        self._withheld = least + _NOISE < _WRONG * self._fit.misfit_without_worst(ours)
        order, margin = (best, _CHANGE_MARGIN) if self._withheld else (ours, _KEEP_MARGIN)
        if self._fit.blocks >= _PROOF_BLOCKS and _stands_out(misfits, order, margin):
            self._proved, self._withheld = True, False
            self._order = {motor: motors[esc] for motor, esc in zip(motors, order, strict=True) if motors[esc] != motor}

    def _report(self, t: float) -> Iterator[LinkState]:
        problem = None
        if self._withheld:
            text = "The ESCs' speeds do not follow their motors' commands, so their data is left out. Check their ids."
            problem = LinkState(t, self._source, _DOUBTFUL, text)
        elif self._order:
            moved = ", ".join(f"motor {motor + 1} reports as {esc + 1}" for motor, esc in self._order.items())
            text = f"The ESCs' ids are not in the motors' order: {moved}. Their data is put in order; correct the ids."
            problem = LinkState(t, self._source, _REORDERED, text)
        before, self._problem = self._problem, problem
        if (before and before.problem) != (problem and problem.problem):
            yield from [before._replace(t=t, problem=None)] if before else []
            yield from [problem] if problem else []


class _Fit:
    """Running covariances of the motors' commands and the ESCs' speeds."""

    def __init__(self, motors: list[int]) -> None:
        self.motors, self.blocks, self._seen = motors, 0, 0
        self._means = [0.0] * (2 * len(motors))
        self._products = [[0.0] * len(self._means) for _ in self._means]

    def add(self, commands: list[float], speeds: list[float], least: float) -> bool:
        """False if the commands were too near their usual shares to tell anything."""
        self._seen += 1
        steps = [value - mean for value, mean in zip(commands + speeds, self._means, strict=True)]
        self._means = [mean + step / self._seen for mean, step in zip(self._means, steps, strict=True)]
        if self._seen == 1 or math.hypot(*steps[: len(commands)]) < least * math.sqrt(len(commands)):
            return False
        self.blocks += 1
        weight = 1 / sum(step**2 for step in steps)  # Every block counts alike, so no one jolt decides.
        for row, step in zip(self._products, steps, strict=True):
            row[:] = [total + weight * step * other for total, other in zip(row, steps, strict=True)]
        return True

    def misfits(self) -> _Matrix:
        """By motor, then ESC."""
        commands, speeds = self._variances()
        scale, count = _scale(sum(commands), sum(speeds)), len(commands)
        return [
            [command - 2 * scale * row[count + esc] + scale**2 * speed for esc, speed in enumerate(speeds)]
            for command, row in zip(commands, self._products, strict=False)
        ]

    def misfit_without_worst(self, order: list[int]) -> float:
        """What is left of an order's misfit if one motor is taken to have failed."""
        commands, speeds = self._variances()
        count = len(order)
        terms = [(commands[motor], self._products[motor][count + esc], speeds[esc]) for motor, esc in enumerate(order)]
        totals = [sum(column) for column in zip(*terms, strict=True)]
        misfits = []
        for own in terms:
            # The shares' steps add up to nothing, so this also takes out what that motor does to the others' shares.
            command, both, speed = (total - term * count / (count - 1) for total, term in zip(totals, own, strict=True))
            scale = _scale(command, speed)
            misfits.append(command - 2 * scale * both + scale**2 * speed)
        return min(misfits)

    def _variances(self) -> tuple[list[float], list[float]]:
        own = [row[n] for n, row in enumerate(self._products)]
        return own[: len(self.motors)], own[len(self.motors) :]


def _scale(command_variance: float, speed_variance: float) -> float:
    """Makes speeds vary as much as commands do, which favours no order."""
    return min(max(math.sqrt(abs(command_variance / (speed_variance or 1))), _SCALES[0]), _SCALES[1])


def _columns(rows: list[Sequence[float | None]], floor: float) -> _Columns:
    """By place in the row, for those whose values all lie above the floor."""
    columns = ([value for value in column if value is not None] for column in zip(*rows, strict=False))
    return {n: column for n, column in enumerate(columns) if column and min(column) > floor}


def _shares(values: list[float]) -> list[float]:
    mean = sum(values) / len(values)
    return [value / mean for value in values]


def _best_order(misfits: _Matrix) -> list[int]:
    """Pairs the closest first. That finds any order that stands out."""
    order: dict[int, int] = {}
    for _, motor, esc in sorted((cost, m, e) for m, row in enumerate(misfits) for e, cost in enumerate(row)):
        if motor not in order and esc not in order.values():
            order[motor] = esc
    return [order[motor] for motor in sorted(order)]


def _stands_out(misfits: _Matrix, order: list[int], margin: float) -> bool:
    return all(
        misfits[a][its] + misfits[b][own] > margin * (misfits[a][own] + misfits[b][its]) + _NOISE
        for (a, own), (b, its) in combinations(enumerate(order), 2)
    )
