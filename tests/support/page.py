"""The page's API, once a station has heard from vehicle `one`."""

from edge_agent._schema.codec import encode, topic
from precompute_server._views.page.app import create_app
from tests.support import wait_for


def hear(station, messages):
    for leaf, payload in messages:
        station.server.connection.publish(topic("one", leaf), encode(payload))
    client = create_app(station, None, False).test_client()
    wait_for(lambda: station.server.step() or client.get("/api/v1/vehicles/one").json.get("health"), "the vehicle")
    return client
