"""Mutual TLS 1.3 between pinned certificates, over bytes that the caller carries."""

import os
import ssl
from functools import cached_property

from coordinator_free.errors import InputError
from peer.identity.keys import Card, Key
from peer.link.wire import Buffer, WireError


class WrongKeyError(WireError):
    """The other end holds a key other than the pinned one."""


class Tls:
    def __init__(self, role: ssl.SSLContext, certificates: ssl.SSLContext, pinned: bytes) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        server_side = role.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = role.wrap_bio(self._incoming, self._outgoing, server_side=server_side)
        self._tls.context = certificates  # changes those, and not the role
        self._pinned = pinned
        self.established = False

    def shake(self, flight: bytes) -> bytes:
        """Take the other end's handshake records, and give ours."""
        self._incoming.write(flight)
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return self._outgoing.read()
        except ssl.SSLCertVerificationError:
            raise WrongKeyError from None
        except ssl.SSLError as error:
            raise WireError(f"TLS failed: {error.reason}") from None
        # The context trusts all our neighbours at least, and one must not pass for another.
        if self._tls.getpeercert(binary_form=True) != self._pinned:
            raise WrongKeyError
        self.established = True
        return self._outgoing.read()

    def seal(self, plain: bytes) -> bytes:
        self._tls.write(plain)
        return self._outgoing.read()

    def unseal(self, records: Buffer) -> bytes:
        self._incoming.write(records)
        pieces = []
        try:
            while self._incoming.pending and (piece := self._tls.read(2**14)):
                pieces.append(piece)
        except ssl.SSLError as error:
            raise WireError(f"TLS failed: {error.reason}") from None
        return b"".join(pieces)


class Contexts:
    """OpenSSL's settings and trusted certificates.

    Nothing in them is secret, so a launcher can make them once and fork. After that they serve one
    site, whose `Credentials` put its key in.
    """

    def __init__(self) -> None:
        try:
            self.client = _client_context("X25519")  # an eighth less work than P-256
        except (ssl.SSLError, ValueError):  # older builds of Python cannot name it
            self.client = self.p256_client
        #: Holds the certificates for both ends of a handshake, since parsing them is slow.
        self.server = _context(ssl.PROTOCOL_TLS_SERVER)
        self.server.num_tickets = 0
        self._trusted: set[bytes] = set()

    @cached_property
    def p256_client(self) -> ssl.SSLContext:
        return _client_context("prime256v1")

    def trust(self, other: Card) -> None:
        if other.certificate not in self._trusted:
            try:
                self.server.load_verify_locations(cadata=other.certificate)
            except ssl.SSLError:
                raise InputError(
                    f"the certificate of {other.name} in the network file is damaged\n"
                    "Fetch the file anew."
                ) from None
            self._trusted.add(other.certificate)


class Credentials:
    """This site's key, ready for either end of a handshake."""

    def __init__(self, key: Key, contexts: Contexts | None = None) -> None:
        self.key = key
        self._contexts = contexts or Contexts()
        ssl.RAND_add(os.urandom(32), 32.0)  # OpenSSL reseeds after a fork, but do not rely on it
        try:
            self._contexts.server.load_cert_chain(key.path, password=b"")
        except OSError:
            raise InputError(
                f"cannot use the secret key in {key.path}\n"
                "Restore the file exactly as `subpert keygen` wrote it, or make a new key."
            ) from None

    def start(self, other: Card, *, server_side: bool, on_p256: bool = False) -> Tls:
        contexts = self._contexts
        contexts.trust(other)
        client = contexts.p256_client if on_p256 else contexts.client
        return Tls(contexts.server if server_side else client, contexts.server, other.certificate)


def _client_context(group: str) -> ssl.SSLContext:
    """If the dialler offers one group, there is never a fourth flight."""
    context = _context(ssl.PROTOCOL_TLS_CLIENT)
    context.set_ecdh_curve(group)
    return context


def _context(role: int) -> ssl.SSLContext:
    context = ssl.SSLContext(role)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    # No ticket is issued or accepted, so the ticket key that forked peers share is idle.
    context.options |= ssl.OP_NO_TICKET
    return context
