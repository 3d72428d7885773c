"""STATUSTEXT, whose longer texts come in chunks."""

from firmware_bridge._protocols.mavlink.messages import Fields
from firmware_bridge._samples import Text

_CHUNK_BYTES = 50
_LONGEST_BYTES = 1000
_PATIENCE_S = 1.0


class Texts:
    def __init__(self) -> None:
        self._id = self._severity = self._next_chunk = 0
        self._heard_t = 0.0
        self._bytes = b""

    def add(self, t: float, fields: Fields) -> list[Text]:
        severity, raw, text_id, chunk = fields
        texts = self._finish(t) if text_id != self._id else []
        part = raw.partition(b"\0")[0]
        self._bytes += part if chunk == self._next_chunk or not text_id else "…".encode() + part
        self._id, self._severity, self._next_chunk, self._heard_t = text_id, min(severity, 7), chunk + 1, t
        if not text_id or len(part) < _CHUNK_BYTES or len(self._bytes) >= _LONGEST_BYTES:
            texts += self._finish(t)
        return texts

    def overdue(self, t: float) -> list[Text]:
        """What has arrived of a text whose last chunk is lost."""
        return self._finish(t) if t - self._heard_t > _PATIENCE_S else []

    def _finish(self, t: float) -> list[Text]:
        decoded = self._bytes.decode(errors="replace")
        self._bytes, self._next_chunk = b"", 0
        text = "".join(char if char.isprintable() else " " for char in decoded).strip()
        return [Text(t, self._severity, text)] if text else []
