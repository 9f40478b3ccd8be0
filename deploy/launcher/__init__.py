"""One process a peer on this machine."""

DEFAULT_PEERS = 20
