"""Carry out verified orders: each once, the lowest number first."""

from collections.abc import Callable
from typing import Any

from edge_agent._store.tables import update_state
from edge_agent._updates.host import Host
from edge_agent._updates.refusals import Refusals
from edge_agent._updates.wire import Order, RefusalError, fingerprint, read_order
from firmware_bridge._errors import InputError
from firmware_bridge._intake import printable

SETTLE_S = 0.5
"""A broker hands over retained messages in any order, so orders wait this long for their neighbours."""
_REMEMBERED = 256
"""Beyond this many, the oldest numbers give way to a floor at and below which nothing is taken."""
_MAX_WAITING = 1024


class Orders:
    def __init__(self, host: Host, refusals: Refusals, carry_out: Callable[[Order, bytes], None]) -> None:
        self.waiting: dict[int, tuple[Order, bytes]] = {}
        self._host, self._refusals, self._carry_out = host, refusals, carry_out
        self._due_at = 0.0

    def is_done(self, envelope: str) -> bool:
        return any(envelope == done for _, done in update_state(self._host.record).get("orders", ()))

    def offer(self, body: dict[str, Any], payload: bytes, retained: bool, now: float) -> None:
        state, order = update_state(self._host.record), None
        try:
            order = read_order(body)
            if order.vehicle != self._host.vehicle:
                raise RefusalError("foreign", f"it is meant for vehicle {order.vehicle}")
            if any(order.number == number for number, _ in state.get("orders", ())):
                raise RefusalError("replayed", f"number {order.number} has been carried out already")
            if order.number <= state.get("order_floor", -1):
                if retained:
                    return  # Done long ago, and never cleared from the broker.
                raise RefusalError("older", f"number {order.number} is too old")
        except RefusalError as refusal:
            self._refusals.report("order", fingerprint(payload), refusal, {"id": order.id if order else None})
            return
        if order.number not in self.waiting and len(self.waiting) < _MAX_WAITING:
            self.waiting[order.number] = (order, payload)
            self._due_at = now + SETTLE_S

    def step(self, now: float) -> None:
        if not self.waiting or now < self._due_at:
            return
        order, payload = self.waiting.pop(min(self.waiting))
        outcome = {"outcome": "applied", "reason": "ok", "envelope": fingerprint(payload), "id": order.id}
        message = f"Order {order.id} was carried out."
        try:
            self._carry_out(order, payload)
        except (InputError, RefusalError) as error:
            outcome |= {"outcome": "refused", "reason": getattr(error, "reason", "invalid")}
            message = f"Order {order.id} was refused: {printable(str(error), 300)}."
        state = update_state(self._host.record)
        done = sorted([*map(list, state.get("orders", ())), [order.number, outcome["envelope"]]])
        if len(done) > _REMEMBERED:
            state["order_floor"] = done.pop(0)[0]
        state.update(orders=done, last_order={**outcome, "message": message})
        self._host.report("order", "info", message, {**outcome, "number": order.number})
