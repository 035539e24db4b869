"""Judges a survey: which paths between members are broken, and whose fault that most likely is."""

from __future__ import annotations

import collections
import enum
import ipaddress
from collections.abc import Iterator

from shufflecast.doctor.findings import Finding, command, loosen_rp_filter
from shufflecast.doctor.survey import ROUNDS, Heard, Survey
from shufflecast.doctor.ways import islands, named
from shufflecast.ports import FIREWALL_ADVICE
from shufflecast.roster import Member

# Where the controller takes group addresses from.
_GROUP_RANGE = ipaddress.ip_network("239.192.0.0/14")
# One probe in forty is chance, not a finding.
_TOLERATED_LOSSES = 1
_SMALLEST_MTU = 576


class Path(enum.Enum):
    """The state of the path from one member to another. The value is its cell in the matrix."""

    CLEAR = "yes"
    LOSSY = "lossy"
    SMALL_ONLY = "small only"
    FILTERED = "rp_filter"
    NO_MULTICAST = "no"
    NO_UNICAST = "no unicast"
    NO_UDP = "no UDP"


def classify(heard: Heard) -> Path:
    """What the counts of one path mean."""
    if not heard.small and not heard.full:
        if heard.filtered:
            return Path.FILTERED
        return Path.NO_MULTICAST if heard.unicast else Path.NO_UDP
    if not heard.full:
        return Path.SMALL_ONLY
    if not heard.unicast:
        return Path.NO_UNICAST
    return Path.LOSSY if _lost(heard) > _TOLERATED_LOSSES else Path.CLEAR


def _lost(heard: Heard) -> int:
    return 2 * ROUNDS - heard.small - heard.full


def matrix(survey: Survey) -> list[list[str]]:
    """A table with a row for each member that listens and a column for each that sends."""
    rows = [["hears multicast from", *(str(member.id) for member in survey.members)]]
    for receiver in survey.members:
        report = survey.reports.get(receiver.id)
        cells = {receiver.id: "-"}
        if report is not None:
            cells |= {sender: classify(heard).value for sender, heard in report.heard.items()}
        rows.append([str(receiver), *(cells.get(sender.id, "?") for sender in survey.members)])
    return rows


def judge(survey: Survey) -> list[Finding]:
    """One finding for each fault of each member, or one that says that all is well."""
    parts = islands(survey)
    findings = [*_absentees(survey), *_uneven_mtus(survey), *_broken_paths(survey, len(parts) > 1)]
    if len(parts) > 1:
        findings.append(_layout(parts))
    if all(finding.check == "mtu" for finding in findings):
        count = len(survey.members)
        detail = f"all {count} members hear each other, in packets of up to {survey.mtu} bytes"
        findings.append(Finding("ok", "multicast", detail))
    return findings


def _layout(parts: list[tuple[int, ...]]) -> Finding:
    if all(len(part) == 1 for part in parts):
        detail = "this network carries none, as in most clouds, so members relay messages by TCP"
    else:
        listing = "; ".join(named(part) for part in parts)
        detail = (
            f"it stays within {len(parts)} islands ({listing}), so one copy goes to each by TCP"
        )
    advice = (
        "Multicast among all would spare relays their sending, and short messages their hops; "
        f"it takes switches, routers and firewalls that pass {_GROUP_RANGE}"
    )
    return Finding("info", "multicast", f"{detail}. {advice}")


def _absentees(survey: Survey) -> Iterator[Finding]:
    for member in survey.members:
        if member.id not in survey.reports:
            detail = (
                f"{member} sent no report: it runs no doctor, or TCP does not reach its port "
                f"{member.direct_port or member.control_port}; {FIREWALL_ADVICE}"
            )
            fix = _accept("INPUT", "-p", "tcp", "-s", _peers(survey, member))
            yield Finding("fail", "members", detail, _on(member, fix))


def _uneven_mtus(survey: Survey) -> Iterator[Finding]:
    largest = max(member.mtu for member in survey.members)
    for member in survey.members:
        if member.mtu < largest and (report := survey.reports.get(member.id)):
            detail = (
                f"{member} has an MTU of {member.mtu}, which limits members that have {largest}"
            )
            yield Finding("warn", "mtu", detail, _on(member, _set_mtu(report.interface, largest)))


def _broken_paths(survey: Survey, parted: bool) -> Iterator[Finding]:
    members = {member.id: member for member in survey.members if member.id in survey.reports}
    paths = {
        (sender, receiver): heard
        for receiver in members
        for sender, heard in survey.reports[receiver].heard.items()
        if sender in members and not (parted and classify(heard) is Path.NO_MULTICAST)
    }
    mute = {sender for sender in members if _is_mute(sender, paths)}
    for sender in sorted(mute):
        fix = _accept("OUTPUT", "-o", survey.reports[sender].interface, "-d", _GROUP_RANGE)
        detail = (
            f"nobody hears the multicast of {members[sender]}, so it will send by unicast; "
            "if its firewall is open, see the switch port"
        )
        yield Finding("warn", "multicast", detail, _on(members[sender], fix))

    faults: dict[tuple[int, Path], dict[int, Heard]] = collections.defaultdict(dict)
    for (sender, receiver), heard in sorted(paths.items()):
        path = classify(heard)
        if path is not Path.CLEAR and not (sender in mute and path is Path.NO_MULTICAST):
            faults[receiver, path][sender] = heard
    for (receiver, path), senders in faults.items():
        yield _explain(survey, members[receiver], path, senders)


def _is_mute(sender: int, paths: dict[tuple[int, int], Heard]) -> bool:
    """Whether nobody hears this sender, although some of them hear another."""
    listeners = {to: classify(heard) for (source, to), heard in paths.items() if source == sender}
    return set(listeners.values()) == {Path.NO_MULTICAST} and any(
        heard.small for (_, to), heard in paths.items() if to in listeners
    )


def _explain(survey: Survey, member: Member, path: Path, senders: dict[int, Heard]) -> Finding:
    interface = survey.reports[member.id].interface
    whom = named(senders)
    if path is Path.LOSSY:
        share = sum(map(_lost, senders.values())) / (2 * ROUNDS * len(senders))
        detail = f"{member} lost {share:.0%} of the multicast from {whom}; find the link that drops"
        fix = command("ip", "-s", "-s", "link", "show", "dev", interface)
        return Finding("warn", "loss", detail, _on(member, fix))
    if path is Path.SMALL_ONLY:
        fits = min(heard.largest_mtu for heard in senders.values()) or _SMALLEST_MTU
        detail = (
            f"{member} hears small packets from {whom}, but none of {survey.mtu} bytes: "
            f"a switch or a tunnel has a smaller MTU; SHUFFLECAST_MTU={fits} avoids it too"
        )
        return Finding("warn", "path mtu", detail, _on(member, _set_mtu(interface, fits)))
    if path is Path.FILTERED:
        detail = f"{member} drops multicast from {whom}: its route back avoids {interface}"
        return Finding("fail", "rp_filter", detail, _on(member, loosen_rp_filter(interface)))
    if path is Path.NO_MULTICAST:
        detail = (
            f"{member} hears no multicast from {whom}, so it will be served by unicast; "
            "if its firewall is open, see IGMP snooping on the switch"
        )
        fix = _accept("INPUT", "-i", interface, "-d", _GROUP_RANGE)
        return Finding("warn", "multicast", detail, _on(member, fix))
    kind = "UDP" if path is Path.NO_UDP else "unicast UDP"
    detail = (
        f"{member} hears no {kind} from {whom} at its port {member.datagram_port}, and "
        f"confirmations and requests for repair travel by it; {FIREWALL_ADVICE}"
    )
    fix = _accept("INPUT", "-i", interface, "-p", "udp", "-s", _peers(survey, member))
    return Finding("fail", "firewall", detail, _on(member, fix))


def _peers(survey: Survey, member: Member) -> str:
    return ",".join(dict.fromkeys(peer.address for peer in survey.members if peer != member))


def _accept(chain: str, *match: object) -> str:
    return command("sudo", "iptables", "-I", chain, *match, "-j", "ACCEPT")


def _set_mtu(interface: str, mtu: int) -> str:
    return command("sudo", "ip", "link", "set", "dev", interface, "mtu", mtu)


def _on(member: Member, fix: str) -> str:
    return f"{fix}  # on {member.address}"
