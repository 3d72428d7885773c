"""UDP and TCP, for when mavlink-router owns the serial port."""

import errno
import os
import select
import socket
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from firmware_bridge._links.source import READ_BYTES

_CONNECT_S = 5.0
_DATAGRAMS_AT_ONCE = 512
# A server that loses power never closes the connection; these probes notice within about ten seconds.
_KEEPALIVE = {"TCP_KEEPIDLE": 4, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 10_000}


class _Endpoint:
    def __init__(self, host: str, port: int) -> None:
        self._address = (host, port)
        self._lookup: Future[Any] | None = None
        self._socket: socket.socket | None = None

    def fileno(self) -> int:
        return self._socket.fileno() if self._socket else -1

    def check(self) -> None:
        """A socket reports its own failure."""

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = None

    def _opened(self) -> socket.socket:
        if self._socket is None:
            raise OSError(errno.ENOTCONN, "it is closed")
        return self._socket

    def _create(self, kind: socket.SocketKind) -> Any:
        """Makes the socket and returns the address for it, or None while the name is being looked up."""
        try:
            found = socket.getaddrinfo(*self._address, type=kind, flags=socket.AI_NUMERICHOST)
        except socket.gaierror:
            if self._lookup is None:  # A name server may take many seconds, so a thread waits for it.
                self._lookup = Future()
                threading.Thread(target=self._look_up, args=(self._lookup, kind), daemon=True).start()
            if not self._lookup.done():
                return None
            lookup, self._lookup = self._lookup, None
            found = lookup.result()
        # IPv4 first: "localhost" has both kinds of address, and mavlink-router is usually set up with IPv4.
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        self._socket = socket.socket(family, kind)
        self._socket.setblocking(False)
        return address

    def _look_up(self, result: Future[Any], kind: socket.SocketKind) -> None:
        try:
            result.set_result(socket.getaddrinfo(*self._address, type=kind))
        except OSError as error:
            result.set_exception(error)


class UdpListener(_Endpoint):
    """Replies to whoever sent last, so a router that restarts on a new port is followed."""

    cure = "Give an address of this computer and a port that no other program has; the agent keeps trying."
    _peer: Any = None

    def open(self) -> bool:
        address = self._create(socket.SOCK_DGRAM)
        if address is not None:
            self._opened().bind(address)
        return address is not None

    def read(self) -> bytes:
        data = bytearray()
        with suppress(BlockingIOError):
            for _ in range(_DATAGRAMS_AT_ONCE):
                datagram, self._peer = self._opened().recvfrom(READ_BYTES)
                data += datagram
                if len(data) >= READ_BYTES:
                    break
        return bytes(data)

    def write(self, data: bytes) -> int:
        if self._peer is not None:
            with suppress(OSError):  # A peer that cannot be reached is no reason to stop listening.
                self._opened().sendto(data, self._peer)
        return len(data)


class TcpClient(_Endpoint):
    cure = "Check the address and that the server is running; the agent keeps trying."
    _give_up_s = 0.0

    def open(self) -> bool:
        if self._socket is None:
            address = self._create(socket.SOCK_STREAM)
            if address is None:
                return False
            self._start(self._opened(), address)
        if not select.select([], [self], [], 0)[1]:
            if time.monotonic() > self._give_up_s:
                raise OSError(errno.ETIMEDOUT, "it does not answer")
            return False
        if number := self._opened().getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(number, os.strerror(number))
        return True

    def read(self) -> bytes:
        try:
            data = self._opened().recv(READ_BYTES)
        except BlockingIOError:
            return b""
        if not data:
            raise OSError(errno.ECONNRESET, "the server closed the connection")
        return data

    def write(self, data: bytes) -> int:
        return self._opened().send(data)

    def _start(self, connection: socket.socket, address: Any) -> None:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._give_up_s = time.monotonic() + _CONNECT_S
        with suppress(BlockingIOError):
            connection.connect(address)
