"""Mutual TLS 1.3 between pinned certificates, over bytes that the caller carries."""

import os
import ssl

from coordinator_free.errors import InputError
from peer.identity.keys import Card, Key
from peer.link.wire import Buffer, WireError


class WrongKeyError(WireError):
    """The other end holds a key other than the pinned one."""


class Tls:
    def __init__(self, contexts: "Contexts", pinned: bytes, *, server_side: bool) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        context = contexts.server if server_side else contexts.client
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=server_side)
        self._tls.context = contexts.server  # changes the certificates, and not the role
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
        self.client = _context(ssl.PROTOCOL_TLS_CLIENT)
        # If the dialler offers one group, there is never a fourth flight. A listener takes either.
        try:
            self.client.set_ecdh_curve("X25519")  # saves an eighth of a handshake
        except (ssl.SSLError, ValueError):  # older builds of Python cannot name it
            self.client.set_ecdh_curve("prime256v1")
        #: Holds the certificates for both ends of a handshake, since parsing them is slow.
        self.server = _context(ssl.PROTOCOL_TLS_SERVER)
        self.server.num_tickets = 0
        self._trusted: set[bytes] = set()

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

    def start(self, other: Card, *, server_side: bool) -> Tls:
        self._contexts.trust(other)
        return Tls(self._contexts, other.certificate, server_side=server_side)


def _context(role: int) -> ssl.SSLContext:
    context = ssl.SSLContext(role)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    # No ticket is issued or accepted, so the ticket key that forked peers share is idle.
    context.options |= ssl.OP_NO_TICKET
    return context
