"""Tells a battery's measurements from dead sensors and made-up cell voltages."""

import math
from collections.abc import Sequence

from firmware_bridge._samples import Battery

# Below one empty lithium cell nothing flies: an unconnected sensor reads a few hundredths of a volt.
_PACK_RANGE_V = (2.0, 1000.0)
_HIGHEST_CELL_V = 5.0
_ROUNDING_V = 0.0015  # A pack voltage divided evenly over the cells leaves them at most 1 mV apart.


class PackWatch:
    """Follows each pack. A sensor counts as fitted once it has shown something other than zero."""

    def __init__(self) -> None:
        self._has_current: set[int] = set()
        self._has_cells: set[int] = set()

    def read(
        self,
        t: float,
        instance: int,
        voltage_v: float | None,
        current_a: float | None = None,
        temperature_c: float | None = None,
        cells_v: Sequence[float] = (),
        consumed_mah: float | None = None,
    ) -> Battery:
        """The caller turns its own sentinels into None; NaN is handled here."""
        if voltage_v is None or not _PACK_RANGE_V[0] <= voltage_v <= _PACK_RANGE_V[1]:
            voltage_v = None
        if current_a is not None and not math.isfinite(current_a):
            current_a = None
        if current_a and voltage_v:
            self._has_current.add(instance)
        if instance not in self._has_current:
            current_a = consumed_mah = None
        if temperature_c is not None and not -60 <= temperature_c <= 200:
            temperature_c = None
        if consumed_mah is not None and not 0 <= consumed_mah < math.inf:
            consumed_mah = None
        return Battery(t, instance, voltage_v, current_a, temperature_c, self._cells(instance, cells_v), consumed_mah)

    def _cells(self, instance: int, cells_v: Sequence[float]) -> tuple[float, ...]:
        if len(cells_v) < 2 or not all(0 <= cell <= _HIGHEST_CELL_V for cell in cells_v):
            return ()
        if max(cells_v) - min(cells_v) > _ROUNDING_V:
            self._has_cells.add(instance)
        return tuple(cells_v) if instance in self._has_cells else ()
