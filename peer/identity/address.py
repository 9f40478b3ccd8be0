"""HOST:PORT, with a host name, an IPv4 address or an IPv6 address in brackets."""

import ipaddress
import re
from typing import NamedTuple, Self

from coordinator_free.errors import InputError

_FORM = re.compile(r"(?:\[([0-9A-Za-z:.%_-]+)\]|([\w-][\w.-]*|\*)):([0-9]{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _FORM.fullmatch(text.strip())
        address = match and cls(match[1] or match[2].replace("*", "0.0.0.0"), int(match[3]))
        if not address or not 0 < address.port < 65536 or not address._has_valid_host():
            raise InputError(
                f"{text!r} is not an address\nWrite HOST:PORT with a port from 1 to 65535, such "
                "as clinic-a.lan:7700, 192.0.2.5:7700 or [2001:db8::5]:7700."
            )
        return address

    @classmethod
    def parse_advertised(cls, text: str) -> Self:
        address = cls.parse(text)
        if address.ip and address.ip.is_unspecified:
            raise InputError(
                f"other sites cannot dial {text}: that is a wildcard, not a host\n"
                "Give the name or address under which they reach this machine. To bind a "
                "wildcard, use `subpert peer --listen`."
            )
        return address

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """None for a host name."""
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return self.ip.is_loopback if self.ip else self.host.lower() == "localhost"

    def _has_valid_host(self) -> bool:
        if ":" in self.host or self.host.replace(".", "").isdigit():
            return self.ip is not None
        return all(0 < len(label) < 64 for label in self.host.removesuffix(".").split("."))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
