"""Several paths, patterns that exclude, and links that will dangle."""

import os

import pytest

from shufflecast.errors import InvalidArgumentError
from shufflecast.files.source import Source
from shufflecast.files.stream import TransferError
from tests.files.trees import snapshot
from tests.files.wiring import transfer

FILES = ["a.log", "build", "src/a.log", "src/build/x", "src/deep/er/y", "src/main"]


@pytest.fixture
def tree(tmp_path):
    for name in FILES:
        (path := tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
    return tmp_path / "tree"


@pytest.mark.parametrize(
    ("pattern", "gone"),
    [
        ("*.log", ["a.log", "src/a.log"]),
        ("/*.log", ["a.log"]),
        ("./a.log", ["a.log"]),
        ("tree/a.log", ["a.log"]),
        ("**/*.log", ["a.log", "src/a.log"]),
        ("build", ["build", "src/build/x"]),
        ("build/", ["src/build/x"]),
        ("deep/er", ["src/deep/er/y"]),
        ("src/*/y", []),
        ("src/**/[xy]", ["src/build/x", "src/deep/er/y"]),
        ("mai", []),
    ],
)
def test_what_a_pattern_excludes(tmp_path, tree, pattern, gone):
    transfer(Source(tree, exclude=[pattern]), tmp_path / "out")
    assert [name for name in FILES if not (tmp_path / "out" / "tree" / name).exists()] == gone


def test_what_cannot_be_sent_can_be_excluded(tree):
    os.mkfifo(tree / "queue")
    (tree / "dead").symlink_to("nowhere")
    assert Source(tree, exclude=["queue", "dead", "src"], follow_links=True).manifest.entries == 3


def test_several_paths_arrive_under_their_own_names(tmp_path, tree):
    out, backup = tmp_path / "out", tree / "build.~1~"
    transfer(tree / "build", out)
    old = snapshot(out / "build")
    os.link(tree / "src" / "main", backup)
    paths = [tree / "build", tree / "src", backup]
    transfer(Source(*paths, tree / "a.log", exclude=["tree", "a.log/"]), out, existing="backup")
    assert [snapshot(out / path.name) for path in paths] == list(map(snapshot, paths))
    assert snapshot(out / "build.~2~") == old
    assert (out / backup.name).samefile(out / "src" / "main")


def test_one_taken_name_refuses_them_all(tmp_path, tree):
    transfer(tree / "src", tmp_path / "out")
    with pytest.raises(TransferError, match="src exists already"):
        transfer(Source(tree / "build", tree / "src"), tmp_path / "out", existing="refuse")
    assert os.listdir(tmp_path / "out") == ["src"]


@pytest.mark.parametrize(
    ("paths", "options", "cause"),
    [
        (["a.log", "src/a.log"], {}, "under the same name"),
        (["a.log", "src"], {"name": "x"}, "cannot share"),
        (["src"], {"name": "../x"}, "not a plain name"),
        (["src"], {"name": ""}, "not a plain name"),
        (["src"], {"exclude": ["/"]}, "no name to exclude"),
        (["a.log"], {"exclude": ["*.log"]}, "nothing to send"),
    ],
)
def test_what_makes_no_sense_is_refused(tree, paths, options, cause):
    with pytest.raises(InvalidArgumentError, match=cause):
        Source(*(tree / path for path in paths), **options)


@pytest.mark.parametrize(
    ("target", "dangles"),
    [
        ("main", False),
        (".", False),
        ("deep/../main", False),
        ("../src/main", False),
        ("../build", False),
        ("../a.log", True),
        ("../../src/main", True),
        ("build/x", True),
        ("absent", True),
        ("link", True),
        ("ABSOLUTE", True),
    ],
)
def test_links_that_will_dangle_are_counted(tmp_path, tree, target, dangles):
    (tree / "src" / "link").symlink_to(target.replace("ABSOLUTE", str(tmp_path / "away")))
    (tree / "src" / "by-way-of").symlink_to("link")
    source = Source(tree / "src", tree / "build", exclude=["x"])
    transfer(source, tmp_path / "out")
    assert source.dangling == 2 * dangles
    assert os.path.exists(tmp_path / "out" / "src" / "by-way-of") != dangles
