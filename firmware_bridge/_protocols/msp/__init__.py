"""Betaflight and INAV over the MultiWii Serial Protocol."""
