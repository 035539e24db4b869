"""Describes the public surface of whichever Shufflecast `sys.executable` imports.

`python -m tests.surface` prints what tests/surface.txt does not list yet, in that file's form.
"""

import argparse
import contextlib
import dataclasses
import enum
import importlib
import importlib.metadata
import importlib.util
import inspect
import re
import sys
from collections import defaultdict
from http.client import HTTPConnection
from json import loads
from pathlib import Path
from unittest import mock

import shufflecast

LIST = Path(__file__).with_name("surface.txt")

# Each module, and the names that the docs give beside those in its `__all__`.
MODULES = {
    "shufflecast": [],
    "shufflecast.aio": [],
    "shufflecast.cli": [],
    "shufflecast.controller": [],
    "shufflecast.controller.driver": ["FabricStatus", "IgmpDriver", "Listeners", "SwitchDriver"],
    "shufflecast.controller.openflow": [],
    "shufflecast.fabric": [],
    "shufflecast.meeting": [],
    "shufflecast.payloads": [],
    "shufflecast_norm": [],
    "shufflecast_mpi": [],
    "shufflecast_paxos": [],
    "shufflecast_spark": [],
    "shufflecast_torch": [],
    "shufflecast_bench.fabric.testbed": ["FabricLab"],
    "shufflecast_bench.lab": [],
    "shufflecast_bench.newsgroups": [],
}
# Programs are handed these, and do not make them.
NOT_CONSTRUCTED = {
    "Group",
    "Datagrams",
    "Layer",
    "NormObject",
    "DataObject",
    "FileObject",
    "Stream",
}


def listed():
    """The file's words, by subject."""
    surface = defaultdict(set)
    for line in LIST.read_text().splitlines():
        if line and not line.startswith("#"):
            subject, _, words = line.partition(":")
            surface[subject].update(words.split())
    return surface


def present():
    """The code's words, by subject."""
    return dict([*_names(), *_commands(), *_routes()])


def lacking(surface, other):
    """The lines of `surface` that `other` does not have. An argument may gain a default."""
    return [
        " ".join([f"{subject}:", *missing])
        for subject, words in surface.items()
        if (
            missing := [
                word for word in words if not {word, f"{word}="} & set(other.get(subject, ()))
            ]
        )
        or subject not in other
    ]


def _names():
    seen = set()
    for path, documented in MODULES.items():
        module = importlib.import_module(path)
        names = [*getattr(module, "__all__", ()), *documented]
        found = [name for name in names if hasattr(module, name)]
        # A submodule is only looked for: importing shufflecast_mpi.MPI would start MPI.
        others = [name for name in names if name not in found and hasattr(module, "__path__")]
        yield path, found + [name for name in others if importlib.util.find_spec(f"{path}.{name}")]
        for name in found:
            value = getattr(module, name)
            if (inspect.isclass(value) or inspect.isfunction(value)) and value not in seen:
                seen.add(value)
                describe = _class if inspect.isclass(value) else _function
                yield from describe(f"{path}.{name}", value)


def _class(path, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("shufflecast")]
    names = set()
    for base in ours:
        names.update(vars(base), inspect.get_annotations(base))
        with contextlib.suppress(OSError, TypeError):  # a generated class has no source
            names.update(re.findall(r"self\.(\w+)(?:: [^=\n]+)? = ", inspect.getsource(base)))
    protocols = {"__enter__", "__aenter__", "__iter__", "__len__"}
    names = sorted(name for name in names if name[0] != "_" or name in protocols)
    if issubclass(kind, BaseException):
        names += [f"<{base.__name__}" for base in kind.__mro__[1:-3]]
    yield path, names
    made_here = dataclasses.is_dataclass(kind) or issubclass(kind, tuple)
    made_here |= any("__init__" in vars(base) for base in ours)
    if made_here and not issubclass(kind, enum.Enum) and kind.__name__ not in NOT_CONSTRUCTED:
        yield from _function(path, kind)
    for name in names:
        if name[0] != "_" and callable(method := getattr(kind, name, None)):
            yield from _function(f"{path}.{name}", method)


def _function(path, function):
    words = []
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters, start=1):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            words.append("*" if parameter.kind is parameter.VAR_POSITIONAL else "**")
            continue
        word = parameter.name
        if parameter.kind is not parameter.KEYWORD_ONLY:
            word = f"{place}.{word}"
        words.append(word if parameter.default is parameter.empty else f"{word}=")
    if words:
        yield f"{path}()", words


class _ParsingError(BaseException):
    """Stops a command at the moment that its parser is complete."""


def _commands():
    for script in importlib.metadata.distribution("shufflecast-sdk").entry_points:
        yield from _command(script.load(), [script.name])


def _command(main, words):
    """Commands load a subcommand's flags only when it is named, so each is started in turn."""

    def stop(parser, *_):
        raise _ParsingError(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_args", stop):
        try:
            with mock.patch.object(sys, "argv", words):
                main()
        except _ParsingError as stopped:
            (parser,) = stopped.args
    for word in words[1:]:
        parser = _subcommands(parser)[word]
    flags = [flag for action in parser._actions for flag in action.option_strings]
    yield " ".join(["$", *words]), [flag for flag in flags if flag not in ("-h", "--help")]
    for word in _subcommands(parser):
        yield from _command(main, [*words, word])


def _subcommands(parser):
    actions = [each for each in parser._actions if isinstance(each, argparse._SubParsersAction)]
    return actions[0].choices if actions else {}


def _routes():
    def get(path):
        with contextlib.closing(HTTPConnection("127.0.0.1", controller.port, 30)) as connection:
            connection.request("GET", path)
            return connection.getresponse().read().decode()

    def fields(message):
        models = re.findall(r"#/components/schemas/(\w+)", str(message))
        for model in models:
            for name, field in description["components"]["schemas"][model]["properties"].items():
                yield name
                yield from (f"{name}.{inner}" for inner in fields(field))

    with shufflecast.Controller() as controller:
        description, metrics = loads(get("/openapi.json")), get("/metrics")
    yield "metrics", re.findall(r"^# TYPE (\w+)(?<!_created) ", metrics, re.MULTILINE)
    for path, methods in description["paths"].items():
        for method, operation in methods.items():
            answer = [f">{name}" for name in fields(operation["responses"]["200"])]
            yield f"{method.upper()} {path}", [*fields(operation.get("requestBody")), *answer]


if __name__ == "__main__":
    print(*lacking(present(), listed()), sep="\n")
