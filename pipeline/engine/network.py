"""Addresses, ports and proxies."""

import os
import secrets
import socket
from urllib.parse import urlsplit

import psutil

from pipeline.errors import InputError

LOOPBACK = "127.0.0.1"
PROXIES = "grpc_proxy", "https_proxy", "http_proxy", "all_proxy"


def proxies() -> list[str]:
    """The variables that name one."""
    return sorted(name for name, value in os.environ.items() if value and name.lower() in PROXIES)


def unproxied() -> dict[str, str]:
    """The environment in which our processes reach each other directly.

    gRPC, which Ray and JAX speak to numeric addresses, reads `no_grpc_proxy` before `no_proxy`.
    """
    if not proxies():
        return {}
    given = {name.lower(): value for name, value in sorted(os.environ.items())}
    own = given.get("no_proxy", "")
    local = own if own == "*" else _listed(own, "localhost", LOOPBACK)
    grpc = _listed(given.get("no_grpc_proxy", local), "0.0.0.0/0", "::/0")
    return {"no_proxy": local, "no_grpc_proxy": grpc}


def addresses() -> dict[str, str]:
    """This machine's IPv4 addresses, each with its interface."""
    interfaces = psutil.net_if_addrs().items()
    return {e.address: name for name, all in interfaces for e in all if e.family == socket.AF_INET}


def own_address(interface: str | None) -> str:
    """The address at which other nodes reach this one: the interface's, or its host name's."""
    name = socket.gethostname()
    try:
        found = [address for address, owner in addresses().items() if owner == interface]
        found = found if interface else socket.gethostbyname_ex(name)[2]
    except OSError:
        found = []
    for address in found:
        if not address.startswith("127."):
            return address
    raise InputError(
        f"interface: {interface or name} has no address that other nodes can reach. "
        f"Name one of these in the profile: {', '.join(psutil.net_if_addrs())}."
    )


def free_port() -> int:
    """A port from below the range that the system hands out, so that it stays free."""
    while True:
        port = 20_000 + secrets.randbelow(12_000)
        with socket.socket() as probe:
            try:
                probe.bind(("", port))
            except OSError:
                continue
        return port


def check_reachable(address: str) -> None:
    """Raises at once where Ray's clients would try for minutes."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError as error:
        raise ConnectionError(error) from None
    if port:
        socket.create_connection((host, port), timeout=10).close()


def _listed(old: str, *new: str) -> str:
    return ",".join(dict.fromkeys(filter(None, [*old.split(","), *new])))
