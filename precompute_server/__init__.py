"""The ground station. Its interface is the `ground-station` program; every module is internal."""

__all__: list[str] = []
