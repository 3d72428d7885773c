"""A broker's URL."""

from typing import NamedTuple
from urllib.parse import urlsplit

from firmware_bridge._errors import InputError

_PORTS = {"mqtt": 1883, "mqtts": 8883}


class BrokerAddress(NamedTuple):
    host: str
    port: int
    tls: bool


def parse_broker(url: str) -> BrokerAddress:
    if "@" in url:
        raise InputError("--broker: a password in a URL shows in the process list; give only mqtt[s]://HOST:PORT")
    try:
        parts = urlsplit(url)
        if parts.scheme in _PORTS and parts.hostname and parts.hostname.encode("idna") and parts.path in ("", "/"):
            return BrokerAddress(parts.hostname, parts.port or _PORTS[parts.scheme], parts.scheme == "mqtts")
    except ValueError:
        pass
    raise InputError(f"--broker {url[:100]!r}: write it as mqtt://HOST:PORT or mqtts://HOST:PORT")
