"""Tells a silent link from one that carries only noise, whatever its protocol."""

QUIET_S = 3.0


class Hearing:
    def __init__(self, host_s: float) -> None:
        self._bytes_s = self.understood_s = host_s
        """The session sets `understood_s` at each sound frame."""

    def note_bytes(self, host_s: float) -> None:
        if self.is_silent(host_s):  # After a silence, give a whole frame time to arrive.
            self.understood_s = host_s
        self._bytes_s = host_s

    def is_silent(self, host_s: float) -> bool:
        return host_s - self._bytes_s > QUIET_S

    @property
    def is_noise(self) -> bool:
        return self._bytes_s - self.understood_s > QUIET_S
