"""Mutual TLS 1.3 between pinned certificates, over bytes that the caller carries."""

import ssl

from coordinator_free.errors import InputError
from peer.identity.keys import Card, Key
from peer.link.wire import Buffer, WireError


class WrongKeyError(WireError):
    """The other end holds a key other than the pinned one."""


class Tls:
    def __init__(self, context: ssl.SSLContext, pinned: bytes, *, server_side: bool) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=server_side)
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
        # The context trusts all our neighbours, and one must not pass for another.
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


class Credentials:
    """This site's key, ready for either end of a handshake."""

    def __init__(self, key: Key) -> None:
        self.key = key
        self._contexts: dict[bool, ssl.SSLContext] = {}
        self._trusted: set[tuple[bool, bytes]] = set()

    def start(self, other: Card, *, server_side: bool) -> Tls:
        context = self.context(server_side)
        if (server_side, other.certificate) not in self._trusted:
            try:
                context.load_verify_locations(cadata=other.certificate)
            except ssl.SSLError:
                raise InputError(
                    f"the certificate of {other.name} in the network file is damaged\n"
                    "Fetch the file anew."
                ) from None
            self._trusted.add((server_side, other.certificate))
        return Tls(context, other.certificate, server_side=server_side)

    def context(self, server_side: bool) -> ssl.SSLContext:
        if server_side not in self._contexts:
            role = ssl.PROTOCOL_TLS_SERVER if server_side else ssl.PROTOCOL_TLS_CLIENT
            context = ssl.SSLContext(role)
            context.minimum_version = ssl.TLSVersion.TLSv1_3
            # With one group there is never a fourth flight, and OpenSSL is quickest with this one.
            context.set_ecdh_curve("prime256v1")
            context.check_hostname = False
            context.verify_mode = ssl.CERT_REQUIRED
            if server_side:
                context.num_tickets = 0
            try:
                context.load_cert_chain(self.key.path, password=b"")
            except OSError:
                raise InputError(
                    f"cannot use the secret key in {self.key.path}\n"
                    "Restore the file exactly as `subpert keygen` wrote it, or make a new key."
                ) from None
            self._contexts[server_side] = context
        return self._contexts[server_side]
