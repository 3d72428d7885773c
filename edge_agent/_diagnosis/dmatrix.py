"""A D-matrix with Perreault's line failure model, and the choice of the next test."""

from dataclasses import dataclass

import numpy as np

from edge_agent._table.records import Floats


@dataclass(frozen=True)
class DMatrix:
    faults: tuple[str, ...]
    tests: tuple[str, ...]
    detects: Floats
    """[fault, test]: the chance that a present fault reaches the test, one minus the pair's non-detect. 0: no link."""
    pair_false_alarm: Floats
    """[fault, test]: the chance that an absent fault seems present to the test."""
    non_detect: Floats
    false_alarm: Floats
    cost: Floats

    def fail_chance(self, present: Floats) -> Floats:
        """[case, test] from [case, fault] of zeros and ones: the paper's equations 3 and 4."""
        unseen, quiet = (np.log(np.maximum(1 - chance, 1e-300)) for chance in (self.detects, self.pair_false_alarm))
        silent = np.exp(present @ unseen + (1 - present) @ quiet)
        chance: Floats = (1 - self.non_detect) * (1 - silent) + self.false_alarm * silent
        return chance


def information(weights: Floats, fail_chance: Floats) -> Floats:
    """For each test, the bits that its result would give about the faults, over weighted cases of them."""
    return np.maximum(_entropy(weights @ fail_chance) - weights @ _entropy(fail_chance), 0)


def _entropy(chance: Floats) -> Floats:
    chance = np.clip(chance, 1e-15, 1 - 1e-15)
    bits: Floats = -chance * np.log2(chance) - (1 - chance) * np.log2(1 - chance)
    return bits
