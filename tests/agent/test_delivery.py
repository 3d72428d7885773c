"""The outbox and its courier, with the wire in the test's hands."""

import itertools
import os

import pytest

from edge_agent._mqtt.sender import OutboxSender
from edge_agent._schema.codec import Message, decode
from edge_agent._store.outbox import Outbox
from edge_agent._store.state import State


class Wire:
    def __init__(self):
        self.sent = {}
        self._tickets = itertools.count(1)

    def publish(self, topic, payload):
        ticket = next(self._tickets)
        self.sent[ticket] = (topic.rpartition("/")[2], decode(payload))
        return ticket

    def deliver(self, courier, now_s):
        """Everything that the courier will send while the broker acknowledges."""
        heard = []
        courier.send(now_s)
        while self.sent:
            sent, self.sent = self.sent, {}
            for ticket, message in sent.items():
                heard.append(message)
                courier.delivered(ticket, now_s)
            courier.send(now_s)
        return heard


def event(identity, severity="info", size=10):
    return Message("event", {"id": identity, "severity": severity, "noise": os.urandom(size)})


def saved(state, outbox):
    with state.transaction():
        outbox.write()
    outbox.committed()
    return Outbox(state.db, 1 << 20)


def set_up(*messages, broker_suffices=False, max_bytes=1 << 20):
    state, wire = State(None), Wire()
    outbox = Outbox(state.db, max_bytes)
    for message in messages:
        outbox.add(message)
    return state, outbox, wire, OutboxSender(outbox, wire, "v", False, broker_suffices)


def test_only_the_ground_empties_the_outbox_and_subscribers_hear_no_repeats():
    state, outbox, wire, courier = set_up(event("a"), event("b"))
    assert [leaf for leaf, _ in wire.deliver(courier, 0)] == ["event", "event"]
    outbox = saved(state, outbox)
    courier = OutboxSender(outbox, wire, "v", False, False)
    courier.reconnected(10)
    assert (wire.deliver(courier, 1000), len(outbox)) == ([], 2)

    courier.acknowledged(["a", "stranger"])
    [(leaf, backlog)] = wire.deliver(courier, 1001)
    assert (leaf, [payload["id"] for _, payload in backlog["items"]]) == ("backlog", ["b"])
    courier.acknowledged(["b"])
    assert len(saved(state, outbox)) == 0


def test_the_brokers_word_can_be_enough():
    _, outbox, wire, courier = set_up(event("a"), broker_suffices=True)
    courier.send(0)
    wire.sent.clear()
    courier.reconnected(1)
    assert len(outbox) == 1
    assert (len(wire.deliver(courier, 1)), len(outbox)) == (1, 0)


def test_a_new_critical_event_goes_ahead_of_a_stuck_backlog():
    _, outbox, wire, courier = set_up(*(event(str(n), "warning") for n in range(500)))
    courier.send(0)
    wire.sent.clear()
    outbox.add(event("fire", "critical"))
    courier.send(0)
    assert [payload["id"] for _, payload in wire.sent.values()] == ["fire"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_full_outbox_drops_routine_data_first_and_counts_it(order):
    messages = [event(f"{severity}{n}", severity, 1000) for severity in ("info", "warning") for n in range(8)][::order]
    state, outbox, _, _ = set_up(*messages, event("fire", "critical", 1000), max_bytes=10_000)
    assert [item.id for item in saved(state, outbox).fresh()] == ["fire", *(f"warning{n}" for n in range(8)[::order])]
    assert outbox.dropped == 8


def test_an_item_that_the_broker_chokes_on_does_not_block_the_rest():
    _, _, wire, courier = set_up(event("huge", size=50_000), event("small"))
    courier.send(0)
    wire.sent.clear()
    courier.reconnected(1)
    assert [payload["id"] for _, payload in wire.deliver(courier, 1)] == ["small"]
    assert [payload["id"] for _, payload in wire.deliver(courier, 5)] == ["huge"]
