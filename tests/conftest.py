import os

import pytest
from hypothesis import settings

from tests.support.broker import Mosquitto, Subscriber

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # As the programs do. Nothing above imports numpy.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    broker.kill()


@pytest.fixture
def subscriber(mosquitto):
    listener = Subscriber(mosquitto.port)
    yield listener
    listener.close()
