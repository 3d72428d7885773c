"""CRC-8, starting from 0 and not reflected, as MSP 2 and ESC telemetry use it."""


class Crc8:
    def __init__(self, polynomial: int) -> None:
        table = list(range(256))
        for _ in range(8):
            table = [(value << 1 & 255) ^ (polynomial if value & 128 else 0) for value in table]
        self._table = bytes(table)

    def __call__(self, data: bytes) -> int:
        crc = 0
        for byte in data:
            crc = self._table[crc ^ byte]
        return crc
