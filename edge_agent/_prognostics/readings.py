"""Hand one flight's measurements to the matchers, with what the arms have in common discounted.

An unknown condition, such as the air's density or the take-off mass, moves an indicator alike on all n arms. Their
common change then has the variance `shared² + own² / n`, where each matcher allows for `own²` alone. Scaling that
change, in the readings and in the trajectories, by `own / sqrt(own² + n shared²)` makes the arms' errors independent
again. So one arm that parts from the others is strong evidence of wear, and all arms together are weak evidence.
"""

import math
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from edge_agent._prognostics.bank import TrajectoryBank
from edge_agent._prognostics.matching import Matcher
from edge_agent._prognostics.reference import Flown, Referred, refer
from edge_agent._table.records import Floats

_LEAST_ARMS = 3  # Of fewer, the median cannot tell which has changed.
_WORST_SHARE = 0.5  # A reading whose error is a larger share of it does not even fix its order of magnitude.


def match(bank: TrajectoryBank, exposure: Floats, matchers: dict[int, Matcher], flown: Flown) -> None:
    """`matchers` is kept up to date in place."""
    alike: defaultdict[int, dict[int, Referred]] = defaultdict(dict)
    for (part, name), reading in flown.items():
        for row in range(len(bank.rows))[bank.parts[part]]:
            mechanism = bank.rows[row].mechanism
            if name not in (mechanism.name, mechanism.indicator):
                continue
            matcher = matchers.get(row) or Matcher(bank, row)
            if name == mechanism.name:
                matchers.setdefault(row, matcher).inspect(exposure[row], reading.value, reading.sd)
                continue
            effects = dict(matcher.effects)
            referred = refer(reading, flown, effects)
            if referred.value > 0 and referred.sd < _WORST_SHARE * referred.value:
                matchers[row], matcher.effects, alike[id(mechanism)][row] = matcher, effects, referred
                if referred.new_zero:
                    matcher.forget_zero()
    for readings in alike.values():
        _indicate(bank, exposure, matchers, readings)


def _indicate(bank: TrajectoryBank, exposure: Floats, matchers: dict[int, Matcher], arms: dict[int, Referred]) -> None:
    shared_sd = max(math.hypot(reading.shared_sd, reading.unknown_sd) for reading in arms.values())
    if len(arms) < _LEAST_ARMS:
        for row, reading in arms.items():
            matchers[row].indicate(exposure[row], reading.value, reading.sd, shared_sd)
        return
    # By [arm, draw], how far each reading is from a typical part of that draw's population. The arms' own draws would
    # ask one trajectory to fit all of them at once, which few of a few hundred can.
    misses = {row: np.log(arms[row].value / matchers[row].typical_course(exposure[row])) for row in arms}
    known = [misses[row] - origin for row in arms if (origin := matchers[row].origin) is not None]
    common = _median(known) if known else np.zeros(exposure.shape[1])
    mechanism = bank.rows[next(iter(arms))].mechanism
    stated = min(reading.sd / reading.value for reading in arms.values())
    own_sd = math.hypot(stated, mechanism.indicator_noise, mechanism.indicator_drift, 1e-3)
    discount = common * (1 - own_sd / math.sqrt(own_sd**2 + len(arms) * shared_sd**2))
    for row, reading in arms.items():
        if matchers[row].origin is None:
            matchers[row].origin = float(np.mean(misses[row] - common))
        matchers[row].indicate(exposure[row], reading.value, reading.sd, discount=discount)


def _median(rows: Collection[Floats]) -> Floats:
    """numpy's own would import its masked arrays, which the vehicle has no memory for."""
    ordered = np.sort(list(rows), axis=0)
    middle: Floats = (ordered[(len(rows) - 1) // 2] + ordered[len(rows) // 2]) / 2
    return middle
