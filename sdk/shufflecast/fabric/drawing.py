"""A picture of the topology with one source's tree, as SVG."""

from __future__ import annotations

from shufflecast.errors import InvalidArgumentError
from shufflecast.fabric.routing import Routing

MAX_DRAWN_TORS = 2048

_COLUMN, _ROW, _LEFT, _TOP, _RADIUS, _STEM = 270, 54, 70, 120, 18, 34
_INK, _FAINT, _TREE = "#1f2933", "#cbd2d9", "#1565c0"
# The fill and text colour of a ToR in each role.
_ROLES = {
    "source": ("#b45309", "white"),
    "relay": (_TREE, "white"),
    "receives": ("white", _INK),
    "failed": ("#c62828", "white"),
    "cut off": (_FAINT, _INK),
}


def draw(routing: Routing, source: int) -> str:
    """Draw every fibre, and over them the tree of `source`.

    The first column appears again on the right, so that all light runs from left to right.
    """
    topology = routing.topology
    if topology.tors > MAX_DRAWN_TORS:
        raise InvalidArgumentError(
            f"a drawing holds {MAX_DRAWN_TORS} ToRs at most, and {topology} has {topology.tors}"
        )
    relays, hops = routing.relays(source), routing.hops(source)
    width = max(2 * _LEFT + topology.k * _COLUMN, 680)
    height = _TOP + topology.rows * _ROW
    title = (
        f"{topology} Shufflecast, source ToR {source}: "
        f"{len(relays)} transmitters, longest path {max(hops.values())} hops"
    )
    shapes = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13">',
        f"<title>{title}</title>",
        f'<rect width="{width}" height="{height}" fill="white"/>',
        _text(width // 2, 24, title, size=16),
        *_legend(),
    ]
    # Idle fibres go first, so that the tree lies on top.
    for tor in sorted(range(topology.tors), key=relays.__contains__):
        shapes += _splitter(routing, source, tor)
    for column in range(topology.k + 1):
        heading = f"column {column}" if column < topology.k else "column 0 again"
        shapes.append(_text(_LEFT + column * _COLUMN, _TOP - 32, heading))
        for row in range(topology.rows):
            tor = column % topology.k * topology.rows + row
            if tor in routing.failed:
                role = "failed"
            elif tor in relays:
                role = "source" if tor == source else "relay"
            else:
                role = "receives" if tor in hops else "cut off"
            x, y = _LEFT + column * _COLUMN, _TOP + row * _ROW
            fill, ink = _ROLES[role]
            shapes += [_circle(x, y, _RADIUS, fill), _text(x, y + 5, str(tor), colour=ink)]
    return "\n".join([*shapes, "</svg>", ""])


def _legend() -> list[str]:
    shapes = []
    for place, (role, (fill, _)) in enumerate(_ROLES.items()):
        x = 28 + 86 * place
        shapes += [_circle(x, 52, 7, fill), _text(x + 12, 56, role, anchor="start")]
    x = 20 + 86 * len(_ROLES)
    shapes += [_square(x + 8, 52, _TREE), _text(x + 20, 56, "splitter", anchor="start")]
    x += 86
    shapes.append(_line(x, 52, x + 26, 52, lit=True, dashed=True))
    return [*shapes, _text(x + 32, 56, "echo, dropped", anchor="start")]


def _splitter(routing: Routing, source: int, tor: int) -> list[str]:
    topology = routing.topology
    column, row = divmod(tor, topology.rows)
    x, y = _LEFT + column * _COLUMN, _TOP + row * _ROW
    lit = tor in routing.relays(source)
    shapes = [_line(x, y, x + _STEM, y, lit=lit)]
    for output in topology.outputs(tor):
        end = x + _COLUMN - _RADIUS, _TOP + output % topology.rows * _ROW
        shapes.append(_line(x + _STEM, y, *end, lit=lit, dashed=lit and output == source))
    return [*shapes, _square(x + _STEM, y, _TREE if lit else _FAINT)]


def _square(x: int, y: int, fill: str) -> str:
    return f'<rect x="{x - 5}" y="{y - 5}" width="10" height="10" fill="{fill}"/>'


def _line(x1: int, y1: int, x2: int, y2: int, *, lit: bool, dashed: bool = False) -> str:
    stroke = f'stroke="{_TREE}" stroke-width="2"' if lit else f'stroke="{_FAINT}"'
    dashes = ' stroke-dasharray="5 5"' if dashed else ""
    return f'<line x1="{x1}" y1="{y1}" x2="{x2}" y2="{y2}" {stroke}{dashes}/>'


def _circle(x: int, y: int, radius: int, fill: str) -> str:
    return f'<circle cx="{x}" cy="{y}" r="{radius}" fill="{fill}" stroke="{_INK}"/>'


def _text(
    x: int, y: int, words: str, *, colour: str = _INK, size: int = 13, anchor: str = "middle"
) -> str:
    style = f'fill="{colour}" font-size="{size}" text-anchor="{anchor}"'
    return f'<text x="{x}" y="{y}" {style}>{words}</text>'
