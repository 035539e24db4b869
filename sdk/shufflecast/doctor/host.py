"""The checks of one host. `examine` gathers the facts, and the other functions judge them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from urllib.parse import urlsplit

import shufflecast_norm
from shufflecast import interfaces
from shufflecast.doctor import facts
from shufflecast.doctor.facts import Link
from shufflecast.doctor.findings import Finding, command, loosen_rp_filter, sysctl
from shufflecast.errors import AuthenticationError, ShufflecastError
from shufflecast.interfaces import Interface
from shufflecast.membership.client import Client
from shufflecast.ports import FIREWALL_ADVICE
from shufflecast.settings import Settings
from shufflecast.transport.carriers.network import Sockets

_ETHERNET_MTU = 1500
_USUAL_MEMBERSHIPS = 20
_USUAL_OPTMEM = 131072
_STRICT = 1


def examine(settings: Settings) -> Iterator[Finding]:
    """Check this host as a member with these settings would use it."""
    links = facts.links()
    try:
        interface = interfaces.choose(settings.interface, settings.controller, mtu=settings.mtu)
    except ShufflecastError as error:
        yield no_interface(str(error), settings.interface, links)
    else:
        link = links[interface.name]
        yield judge_link(link, interface)
        yield judge_mtu(interface)
        yield check_ports(interface, settings)
        yield judge_rp_filter(link, facts.rp_filter(link.name), links)
        yield judge_memberships(
            facts.membership_error(interface.address), facts.setting("ipv4/igmp_max_memberships")
        )
    for name, limit in zip(("rmem_max", "wmem_max"), facts.buffer_limits(), strict=True):
        yield judge_buffer(name, limit, settings.socket_buffer)
    support = shufflecast_norm.batching_support()
    yield judge_batching(settings.batching, support.linked, support.gso and support.gro)
    for url in settings.controller:
        yield check_controller(url, settings)


def no_interface(error: str, wanted: str | None, links: Mapping[str, Link]) -> Finding:
    """The finding for a host on which no interface could be chosen."""
    if wanted and wanted in links and not links[wanted].up:
        return Finding("fail", "interface", f"{wanted} is down", _ip_link(wanted, "up"))
    usable = sorted(
        (link for link in links.values() if link.address and link.up),
        key=lambda link: link.loopback,
    )
    if not usable:
        return Finding("fail", "interface", error, _ip_link("lo", "up"))
    fix = command("export", f"SHUFFLECAST_INTERFACE={usable[0].name}")
    return Finding("fail", "interface", error, fix)


def judge_link(link: Link, interface: Interface) -> Finding:
    """Whether the interface can carry multicast."""
    name = f"{link.name} ({interface.address})"
    if not link.up:
        return Finding("fail", "interface", f"{name} is down", _ip_link(link.name, "up"))
    if not link.carrier:
        detail = f"{name} has no carrier: check the cable and the switch port, then renegotiate"
        return Finding("fail", "interface", detail, command("sudo", "ethtool", "-r", link.name))
    if link.loopback:
        return Finding("ok", "interface", f"{name}, which reaches members on this host only")
    if not link.multicast:
        fix = _ip_link(link.name, "multicast", "on")
        return Finding("fail", "interface", f"{name} has multicast switched off", fix)
    return Finding("ok", "interface", f"{name} is up, with multicast")


def judge_mtu(interface: Interface) -> Finding:
    """A small MTU slows the whole group, whose packets must fit its smallest."""
    if interface.mtu < interface.link_mtu:
        detail = (
            f"{interface.mtu}, by a route or SHUFFLECAST_MTU; the link has {interface.link_mtu}"
        )
        return Finding("ok", "mtu", detail)
    if interface.mtu >= _ETHERNET_MTU:
        return Finding("ok", "mtu", str(interface.mtu))
    detail = (
        f"{interface.mtu} makes every member of a group send smaller packets; "
        "raise it unless a tunnel needs it"
    )
    return Finding("warn", "mtu", detail, _ip_link(interface.name, "mtu", _ETHERNET_MTU))


def check_ports(interface: Interface, settings: Settings) -> Finding:
    """Whether a member finds its ports free. Only `--group` shows a firewall."""
    try:
        with contextlib.ExitStack() as opened:
            Sockets.bind(interface, settings, opened)
    except OSError as error:
        return Finding("fail", "ports", str(error), "ss -tuanp")
    if settings.ports:
        return Finding("ok", "ports", f"free ones in {settings.ports[0]}-{settings.ports[-1]}")
    return Finding("ok", "ports", f"any that the kernel picks; {FIREWALL_ADVICE}")


def judge_rp_filter(link: Link, mode: int, links: Mapping[str, Link]) -> Finding:
    """A strict filter matters only where a route can lead out by another interface."""
    if mode != _STRICT:
        return Finding("ok", "rp_filter", "loose" if mode else "off")
    others = [
        other.name
        for other in links.values()
        if other.up and other.address and not other.loopback and other != link
    ]
    if link.loopback or not others:
        return Finding("ok", "rp_filter", "strict, and no other interface has a route to members")
    detail = f"strict: {link.name} drops multicast from senders routed by {', '.join(others)}"
    return Finding("warn", "rp_filter", detail, loosen_rp_filter(link.name))


def judge_memberships(error: str | None, limit: int | None) -> Finding:
    """Whether a socket can join a multicast group. Each group has sockets of its own."""
    if error is None:
        return Finding("ok", "memberships", "a socket can join a multicast group")
    if limit is not None and limit < 1:
        detail = f"no socket can join a multicast group: igmp_max_memberships is {limit}"
        fix = sysctl(("net.ipv4.igmp_max_memberships", _USUAL_MEMBERSHIPS))
    else:
        detail = f"no socket can join a multicast group: {error}"
        fix = sysctl(("net.core.optmem_max", _USUAL_OPTMEM))
    return Finding("fail", "memberships", detail, fix)


def judge_buffer(name: str, limit: int, wanted: int) -> Finding:
    """The kernel cuts a socket's buffer down to `rmem_max` or `wmem_max` without a word."""
    if limit >= wanted:
        return Finding("ok", name, f"{limit:,} bytes")
    detail = (
        f"{limit:,} bytes is less than the {wanted:,} that a member asks for, which costs speed"
    )
    return Finding("warn", name, detail, sysctl((f"net.core.{name}", wanted)))


def judge_batching(wanted: bool, linked: bool, kernel_allows: bool) -> Finding:
    """Without batching each packet costs a system call, and the rate falls severalfold."""
    if not wanted:
        return Finding("warn", "batching", "switched off", "export SHUFFLECAST_BATCHING=1")
    if not linked:
        detail = "the SDK was built without libnorm.a; install that, and then the SDK again"
        return Finding("warn", "batching", detail, "sudo apt install libnorm-dev")
    if not kernel_allows:
        detail = "the kernel lacks UDP GSO or GRO; Linux has both from 5.0, outside a sandbox"
        return Finding("warn", "batching", detail, "sudo apt full-upgrade && sudo reboot")
    return Finding("ok", "batching", "UDP GSO and GRO")


def check_controller(url: str, settings: Settings) -> Finding:
    """Whether one controller answers, and takes the token."""
    try:
        with contextlib.closing(Client([url], settings.token, settings.ca_file)) as client:
            health = client.health()
            role = health["role"]
            # A backup serves no groups.
            if role == "primary":
                client.groups()
    except AuthenticationError as error:
        fix = "read -rs SHUFFLECAST_TOKEN && export SHUFFLECAST_TOKEN"
        return Finding("fail", "controller", str(error), fix)
    except ShufflecastError as error:
        if "TLS failed" in str(error):
            fix = "read -r SHUFFLECAST_CA_FILE && export SHUFFLECAST_CA_FILE"
        else:
            fix = command("shufflecast", "controller", "--listen", _listen_address(url))
        return Finding("fail", "controller", str(error), fix)
    if health["status"] != "ok":
        detail = f"{url} answers, but {health['detail']}"
        return Finding("fail", "controller", detail, "journalctl -u shufflecast-controller")
    return Finding("ok", "controller", f"{url} answers, as {role}")


def _listen_address(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.hostname}:{parts.port or (443 if parts.scheme == 'https' else 80)}"


def _ip_link(name: str, *change: object) -> str:
    return command("sudo", "ip", "link", "set", "dev", name, *change)
