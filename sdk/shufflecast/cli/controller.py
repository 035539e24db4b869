"""`shufflecast controller`: run the controller until it is stopped."""

from __future__ import annotations

import argparse
import contextlib
import os
import resource
import time

import shufflecast
from shufflecast.cli import flags
from shufflecast.cli.signals import Stopped
from shufflecast.cli.terminal import say
from shufflecast.settings import with_port

_TEXT_KEYWORDS = {
    "ports": ("RANGE", "where port 0 finds a free port, such as 7610-7699"),
    "state": ("FILE", "keep the groups in this SQLite file, so that a restart loses none"),
    "fabric": ("FILE", "program the OpenFlow switches that this file describes"),
    "tls_cert": ("FILE", "serve https with this certificate"),
    "tls_key": ("FILE", "the certificate's private key"),
    "etcd": ("URLS", "keep the groups in etcd, and take over when the primary controller fails"),
    "etcd_prefix": ("PREFIX", "the start of this cluster's keys in etcd (default /shufflecast/)"),
    "etcd_ca_file": ("FILE", "the certificate authority of etcd"),
    "etcd_cert": ("FILE", "the client certificate for etcd"),
    "etcd_key": ("FILE", "that certificate's private key"),
    "etcd_user": ("NAME", "the user for etcd, whose password is in SHUFFLECAST_ETCD_PASSWORD"),
}
# After a reboot, a member may spend a second on a connection that it began while the host was down.
_GRACE = 1.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "--listen",
        default="127.0.0.1:7600",
        type=with_port,
        metavar="HOST[:PORT]",
        help="any address but loopback needs a token (default %(default)s)",
    )
    parser.add_argument(
        "--token", help="what members must present; `ps` shows flags, so prefer SHUFFLECAST_TOKEN"
    )
    parser.add_argument(
        "--lease",
        type=flags.seconds,
        metavar="SECONDS",
        help="how long a silent member keeps its place (default 10)",
    )
    parser.add_argument(
        "--grace",
        type=float,
        default=_GRACE,
        metavar="SECONDS",
        help="how long after a start without state new groups wait, so that members can bring "
        "back the old ones (default %(default)s)",
    )
    for name, (metavar, summary) in _TEXT_KEYWORDS.items():
        parser.add_argument(flags.flag(name), metavar=metavar, help=summary)


def run(args: argparse.Namespace) -> int:
    """Serve until a stop signal, and then exit with 0."""
    keywords = {
        name: value
        for name in ("lease", "grace", *_TEXT_KEYWORDS)
        if (value := getattr(args, name)) is not None
    }
    if args.etcd_user:
        keywords["etcd_password"] = os.environ.get("SHUFFLECAST_ETCD_PASSWORD")
    token = args.token or os.environ.get("SHUFFLECAST_TOKEN") or None
    _allow_many_connections()
    with (
        contextlib.suppress(Stopped),
        shufflecast.Controller(args.listen, token=token, **keywords) as controller,
    ):
        say(f"listening on {controller.url}")
        while True:
            # Not signal.pause(): it sleeps on if the kernel hands the signal to another thread.
            time.sleep(0.2)
    return 0


def _allow_many_connections() -> None:
    # Each member holds up to two, and the usual soft limit is 1,024.
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
