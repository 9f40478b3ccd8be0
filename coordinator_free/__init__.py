"""The method, with no I/O: no socket, file or clock, and randomness comes in as an argument."""

__version__ = "0.1.0"
