"""Binding a port, and finding an address to dial."""

import errno
import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from coordinator_free.errors import NetworkError
from peer.identity.address import Address

_BACKLOG = 512
_LOOKUP_PATIENCE_SECONDS = 5.0


def listen(address: Address) -> socket.socket:
    """Bind with Python rather than ZeroMQ, whose errors do not say what is wrong."""
    try:
        family, where = _ipv4_first(address)[0]
        both = address.host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(where, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
    except socket.gaierror:
        cause, remedy = "its name does not resolve", "Check the spelling."
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        remedy = "Give --listen a port and an address of this machine that you may use."
        if error.errno == errno.EADDRINUSE:
            cause = f"port {address.port} is already in use"
            remedy = "Stop the program that holds it, which may be an earlier peer."
    raise NetworkError(f"cannot listen on {address}: {cause}\n{remedy}")


def free_port() -> tuple[socket.socket, Address]:
    """On loopback. It stays bound from here on, so no other launch can take it."""
    listener = listen(Address("127.0.0.1", 0))
    return listener, Address(*listener.getsockname())


def default_listen_address(advertised: Address) -> Address:
    """All interfaces, as the advertised address may be a router's. Loopback stays loopback."""
    if advertised.is_loopback:
        return advertised
    return Address("::" if socket.has_dualstack_ipv6() else "0.0.0.0", advertised.port)


def allow_many_files() -> None:
    """Each link takes several descriptors, and some systems start a process with only 256."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 10240 if hard == resource.RLIM_INFINITY else hard
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


@contextmanager
def room_for_files(count: int) -> Iterator[None]:
    """For a job in someone else's process: raise the limit only if need be, and only for now."""
    if sys.platform == "win32":
        yield
        return
    import resource

    with socket.socket() as probe:  # it gets the lowest free descriptor
        needed = probe.fileno() + count
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    added = max(0, (needed if hard < 0 else min(needed, hard)) - soft) if soft >= 0 else 0
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft + added, hard))
    try:
        yield
    finally:  # take back our own share, as another session may have added to it since
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft - added, hard))


class Resolver:
    """A host name's addresses, one after another.

    ZeroMQ would use only the first, and would stall every link while a name server is slow.
    """

    def __init__(self, address: Address) -> None:
        self.address = address
        #: The latest lookup's answer, or None until there is one.
        self.found: Address | None = address if address.ip else None
        self._is_name = self.found is None
        self.unknown_name = False
        self._lookups = 0
        self._thread: threading.Thread | None = None

    def look_again(self) -> None:
        if self._is_name and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._look_up, name="resolver", daemon=True)
            self._thread.start()

    def close(self) -> None:
        if self._thread:  # a lookup cannot be cancelled
            self._thread.join(_LOOKUP_PATIENCE_SECONDS)

    def _look_up(self) -> None:
        try:
            hosts = [str(where[0]) for _, where in _ipv4_first(self.address)]
            self.found = Address(hosts[self._lookups % len(hosts)], self.address.port)
            self._lookups += 1
            self.unknown_name = False
        except OSError:
            self.unknown_name = True


def _ipv4_first(address: Address) -> list[tuple[socket.AddressFamily, Any]]:
    found = socket.getaddrinfo(address.host.encode(), address.port, type=socket.SOCK_STREAM)
    found.sort(key=lambda entry: entry[0] != socket.AF_INET)
    return [(family, where) for family, *_, where in found]
