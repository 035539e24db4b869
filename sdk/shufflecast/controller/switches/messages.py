"""The fabric's rules as OpenFlow 1.3 messages."""

from __future__ import annotations

import hashlib
from ipaddress import IPv4Network
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from shufflecast.fabric.rules import GROUP_TABLE, Action, Match

PROTOCOL = ProtocolDesc(ofp.OFP_VERSION)
# The top of a cookie says that a rule is ours ("SC"), so that the operator's own are left alone.
_OURS, _OURS_MASK, _WHOLE_COOKIE = 0x5343 << 48, 0xFFFF << 48, 2**64 - 1
_IPV4 = 0x0800


def cookie(match: Match) -> int:
    """A rule's name on the switch. Every controller derives the same one."""
    digest = hashlib.blake2b(repr(tuple(match)).encode(), digest_size=6).digest()
    return _OURS | int.from_bytes(digest, "big")


def add_rule(match: Match, action: Action) -> Any:
    """Install a rule, or replace its action without a gap."""
    actions = []
    if action.stamp is not None:
        actions.append(parser.OFPActionSetField(eth_src=_stamp(action.stamp)))
    for port in action.outputs:
        # A switch sends a packet back out of its input port only when asked for that by name.
        actions.append(parser.OFPActionOutput(ofp.OFPP_IN_PORT if port == match.in_port else port))
    if action.normal:
        actions.append(parser.OFPActionOutput(ofp.OFPP_NORMAL))
    instructions = []
    if actions:
        instructions.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
    if action.deliver:
        instructions.append(parser.OFPInstructionGotoTable(GROUP_TABLE))
    return parser.OFPFlowMod(
        PROTOCOL,
        cookie=cookie(match),
        table_id=match.table,
        priority=match.priority,
        match=_fields(match),
        instructions=instructions,
    )


def delete_rule(its_cookie: int) -> Any:
    """Remove the rule with this cookie."""
    return parser.OFPFlowMod(
        PROTOCOL,
        cookie=its_cookie,
        cookie_mask=_WHOLE_COOKIE,
        table_id=ofp.OFPTT_ALL,
        command=ofp.OFPFC_DELETE,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
    )


def list_rules() -> Any:
    """Ask for the rules that any Shufflecast controller has installed."""
    return parser.OFPFlowStatsRequest(PROTOCOL, cookie=_OURS, cookie_mask=_OURS_MASK)


def is_up(port: Any) -> bool:
    """Whether a port, as the switch describes it, is enabled and has a link."""
    return not (port.config & ofp.OFPPC_PORT_DOWN or port.state & ofp.OFPPS_LINK_DOWN)


def _stamp(tor: int) -> str:
    """A locally administered Ethernet address that stands for a ToR."""
    return "02:53:43:00:" + tor.to_bytes(2, "big").hex(":")


def _fields(match: Match) -> Any:
    fields: dict[str, object] = {}
    if match.in_port is not None:
        fields["in_port"] = match.in_port
    if match.source_tor is not None:
        fields["eth_src"] = _stamp(match.source_tor)
    if match.destination is not None:
        network = IPv4Network(match.destination)
        address, mask = str(network.network_address), str(network.netmask)
        fields["eth_type"] = _IPV4
        fields["ipv4_dst"] = address if network.prefixlen == 32 else (address, mask)
    return parser.OFPMatch(**fields)
