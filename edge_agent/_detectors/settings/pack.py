"""Settings of the battery and wiring checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PackSettings:
    """Every setting is a number above zero."""

    pack_resistance_ratio: float = 1.6
    """Resistance over its baseline that is a warning. Charge and warmth move a healthy pack by about a quarter."""
    pack_swap_allowance: float = 1.25
    """Widens that ratio between flights when the pack has no id, since packs of one type differ."""
    pack_step_share: float = 0.035
    """The smallest unexplained step, as a share of the voltage. Discharge takes a minute or more to lose as much."""
    pack_collapse_share: float = 0.25
    """The share of the voltage lost within half a minute that means land: a full cell is then near 3.1 V."""
    pack_cell_gap_v: float = 0.15
    """How far one cell may lie below the others. Matched cells stay within about 0.05 V under load."""
    wiring_resistance_ratio: float = 2.0
    """Harness resistance over its baseline that is a warning. Copper gains only a quarter by warming 60 °C."""
    wiring_added_share: float = 0.007
    """The added loss must also be this share of the voltage, or two voltage sensors cannot resolve it."""
    wiring_loss_share: float = 0.05
    """A loss in the harness that is a warning with no baseline. A sound one loses about 1 %."""
