"""Picks out of a live stream what is worth showing to a person."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import Any

from precompute_server._fleet.validation import RECORDS, mapping, record_id

_MAX_REMEMBERED = 100_000


class RepeatFilter:
    def __init__(self, health_every_s: float = 5.0) -> None:
        self._health_every_s = health_every_s
        self._shown: OrderedDict[Hashable, tuple[int, float]] = OrderedDict()

    def is_news(self, vehicle: str, leaf: str, payload: Mapping[str, Any], now_s: float) -> bool:
        """Events and flights once each, a status when it changes, and health when it changes or is due."""
        key = (vehicle, leaf, record_id(payload) if leaf in RECORDS else None)
        gist = hash(repr(_gist(leaf, payload)))
        last_gist, last_s = self._shown.get(key, (None, -math.inf))
        if gist == last_gist and not (leaf == "health" and now_s - last_s >= self._health_every_s):
            return False
        self._shown[key] = gist, now_s
        self._shown.move_to_end(key)
        if len(self._shown) > _MAX_REMEMBERED:
            self._shown.popitem(last=False)
        return True


def _gist(leaf: str, payload: Mapping[str, Any]) -> object:
    if leaf == "health":
        return payload.get("state"), [
            mapping(part).get("state") for part in mapping(payload.get("components")).values()
        ]
    return None if leaf in RECORDS else payload
