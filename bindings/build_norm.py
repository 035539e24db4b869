"""Describes the cffi extension `shufflecast_norm._norm`. setup.py runs it from the project root."""

import os
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from cffi import FFI

SOURCES = Path("bindings/shufflecast_norm/csrc")
ALWAYS = ("express.c", "frames.c", "instance.c", "lane.c", "pool.c", "proof.c", "stamp.c", "tap.c")
LAYER = ("clock.c", "packet.c", "receive.c", "sockets.c", "transmit.c")
WRAPPED = (
    "bind",
    "close",
    "epoll_create1",
    "epoll_ctl",
    "epoll_wait",
    "gettimeofday",
    "recvfrom",
    "recvmsg",
    "sendto",
    "timerfd_settime",
)
STATIC = ["-l:libnorm.a", "-l:libprotokit.a", "-lstdc++", "-lm", "-pthread"]
SHARED = ["-lnorm", "-pthread"]
COMPILER = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
COMPILER += shlex.split(os.environ.get("LDFLAGS", ""))


def links(libraries: list[str]) -> bool:
    """Whether a shared object can call libnorm 1.5.9 or later, which added this symbol."""
    with tempfile.TemporaryDirectory() as folder:
        probe = Path(folder, "probe.c")
        probe.write_text("void NormSetWatermarkEx(void); void f(void) { NormSetWatermarkEx(); }")
        command = [*COMPILER, "-shared", "-fPIC", "-Wl,-z,defs", str(probe), *libraries]
        try:
            result = subprocess.run([*command, "-o", f"{probe}.so"], capture_output=True)
        except FileNotFoundError:
            raise SystemExit(
                f"The C compiler {COMPILER[0]!r} is missing: apt-get install build-essential"
            ) from None
    return result.returncode == 0


def wrappable() -> bool:
    """Whether the static library makes the very calls that the batching layer stands in for."""
    if not links(STATIC):
        return False
    command = [*COMPILER, "-print-file-name=libprotokit.a"]
    archive = Path(subprocess.run(command, capture_output=True, text=True).stdout.strip())
    symbols = archive.read_bytes() if archive.is_file() else b""
    return all(f"{call}\0".encode() in symbols for call in WRAPPED)


layered = os.environ.get("SHUFFLECAST_NORM_LINK") != "shared" and wrappable()
if layered:
    # Hidden, so that a libnorm that another module has loaded does not take the place of ours.
    link_flags = [*STATIC, "-Wl,--exclude-libs,ALL", *(f"-Wl,--wrap={call}" for call in WRAPPED)]
elif links(SHARED):
    print("warning: building on the shared libnorm, without batching or packet checks")
    link_flags = SHARED
else:
    raise SystemExit(
        "libnorm 1.5.9 or later is missing. On Debian or Ubuntu: "
        "apt-get install libnorm-dev build-essential"
    )

ffi = FFI()
ffi.cdef((SOURCES / "norm_api.h").read_text() + (SOURCES / "layer_api.h").read_text())
ffi.set_source(
    "shufflecast_norm._norm",
    '#include "layer.h"',
    sources=[str(SOURCES / name) for name in ALWAYS + (LAYER if layered else ())],
    depends=[str(header) for header in sorted(SOURCES.glob("*.h"))],
    include_dirs=[str(SOURCES)],
    define_macros=[("_GNU_SOURCE", "1"), ("SC_LAYER_LINKED", str(int(layered)))],
    extra_compile_args=["-O2", "-Wall", "-Wextra", "-fvisibility=hidden"]
    + (["-Werror"] if os.environ.get("CI") else []),
    extra_link_args=link_flags,
)
