"""KISS, BLHeli_32 and AM32 ESC telemetry, read straight from a UART."""
