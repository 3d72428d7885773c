import pytest

from edge_agent._mqtt.broker import parse_broker
from edge_agent._table.file import load_bytes
from precompute_server._feedback.retraining import RetrainingOptions
from precompute_server._station import open_station


@pytest.fixture
def station(mosquitto, tmp_path):
    with open_station(
        parse_broker(mosquitto.url), tmp_path / "ground", bytes(32), RetrainingOptions(load_bytes())
    ) as station:
        station.server.plugins.pop()  # No learning here.
        station.server.connection.require()
        yield station
