"""How to reach and log in to a broker: the flags that every MQTT command shares."""

import argparse
import os
import ssl
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from firmware_bridge._errors import InputError
from firmware_bridge._intake.text import open_text

_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Broker(NamedTuple):
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = None

    def __repr__(self) -> str:
        return f"broker {self.host}:{self.port}"


def add_broker(parser: argparse.ArgumentParser, required: bool = True) -> None:
    group = parser.add_argument_group("broker")
    group.add_argument("--broker", required=required, metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT")
    group.add_argument("--ca-file", type=Path, metavar="FILE", help="who signed the broker; default: the system's list")
    group.add_argument("--client-cert", type=Path, metavar="FILE", help="our certificate")
    group.add_argument("--client-key", type=Path, metavar="FILE", help="its key, if that is in a file of its own")
    group.add_argument("--username", metavar="NAME", help="default: $ROTORWATCH_USERNAME")
    group.add_argument("--password-file", type=Path, metavar="FILE", help="default: $ROTORWATCH_PASSWORD")


def broker_from(arguments: argparse.Namespace) -> Broker:
    broker = parse_broker(arguments.broker)
    files = (arguments.ca_file, arguments.client_cert, arguments.client_key)
    if any(files):
        if not broker.tls:
            raise InputError(f"--broker {arguments.broker}: certificates need TLS; write mqtts://")
        broker = broker._replace(tls=_tls(*files))
    username = arguments.username or os.environ.get("ROTORWATCH_USERNAME")
    password = os.environ.get("ROTORWATCH_PASSWORD")
    if arguments.password_file:
        with open_text(arguments.password_file, 4096) as file:
            password = file.read().rstrip("\n")
    if password and not username:
        raise InputError("a password is set but no user; give --username or ROTORWATCH_USERNAME")
    return broker._replace(username=username, password=password)


def parse_broker(url: str) -> Broker:
    if "@" in url:
        raise InputError("--broker: a password in a URL shows in the process list; use --username and --password-file")
    try:
        parts = urlsplit(url)
        if parts.scheme in _PORTS and parts.hostname and parts.hostname.encode("idna") and parts.path in ("", "/"):
            tls = ssl.create_default_context() if parts.scheme == "mqtts" else None
            return Broker(parts.hostname, parts.port or _PORTS[parts.scheme], tls)
    except ValueError:
        pass
    raise InputError(f"--broker {url[:100]!r}: write it as mqtt://HOST:PORT or mqtts://HOST:PORT")


def _tls(authority: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(f"{authority}: {error.strerror}; give the authority's certificate in PEM form") from None
    if key and not certificate:
        raise InputError(f"{key}: a key needs its certificate; add --client-cert")
    if certificate:
        try:
            context.load_cert_chain(certificate, key, password="")
        except OSError as error:
            raise InputError(f"{certificate}: {error.strerror}; give it and its unencrypted key in PEM form") from None
    return context
