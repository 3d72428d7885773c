"""Picks one of several streams that report the same thing, so that nothing is reported twice."""

import math


class Preference:
    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._rank = 0
        self._heard_t = -math.inf

    def admits(self, t: float, rank: int) -> bool:
        """True unless a stream of lower rank has been heard within the patience."""
        if rank > self._rank and t - self._heard_t < self._patience_s:
            return False
        self._rank, self._heard_t = rank, t
        return True
