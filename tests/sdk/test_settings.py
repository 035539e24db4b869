import pytest

from shufflecast import InvalidArgumentError, parse_size
from shufflecast.settings import Settings, parse_rate


@pytest.mark.parametrize(
    ("text", "bits"),
    [
        *[("900Mbit", 9e8), (" 1.5 gbit/s ", 1.5e9), ("10Gbps", 1e10), ("2e6", 2e6), (5e6, 5e6)],
        *[("100Mb/s", 1e8), ("100mbps", 1e8), ("100MBit", 1e8), ("100MBPS", 1e8), ("1G", 1e9)],
        *[("100MB/s", 8e8), ("100 MBps", 8e8), ("1MiB/s", 2**23), ("1 GBytes/sec", 8e9)],
    ],
)
def test_rates(text, bits):
    assert parse_rate(text) == bits


@pytest.mark.parametrize("text", ["", "fast", "-1Mbit", "100mb/s", "1,5Gbit", "1e999"])
def test_what_is_not_clearly_a_rate_is_refused(text):
    with pytest.raises(InvalidArgumentError, match="bits a second"):
        parse_rate(text)


@pytest.mark.parametrize(("text", "size"), [("0", 0), ("200MB", 2 * 10**8), ("64 MiB", 2**26)])
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("name", "typed", "value"),
    [
        ("controller", "head", ("http://head:7600",)),
        ("controller", "a:80, 10.0.0.1/", ("http://a:80", "http://10.0.0.1:7600/")),
        ("controller", "::1,[::1],https://a", (*["http://[::1]:7600"] * 2, "https://a")),
        ("member_timeout", "1m", 60),
        ("member_timeout", "1h 30m", 5400),
        ("member_timeout", "1m30s", 90),
        ("member_timeout", "1500ms", 1.5),
        ("member_timeout", " 2 Minutes", 120),
        ("backlog", "64Mi", 2**26),
        ("ports", "7600-7604", (7603, 7604)),
        ("ports", "7610:7611, 8000", (7610, 7611, 8000)),
        ("ports", range(7610, 7612), (7610, 7611)),
        ("mtu", " 1400", 1400),
    ],
)
def test_values_as_people_type_them(name, typed, value):
    assert getattr(Settings.resolve(**{name: typed}), name) == value


@pytest.mark.parametrize(
    ("name", "typed"),
    [
        *[("ports", bad) for bad in ("7699-7610", "0-9", "1-65536", "all", "7601", (7610, 7699))],
        *[("member_timeout", bad) for bad in ("1d", "m", "1m30", "-1m")],
        *[("mtu", 327), ("ttl", 0), ("ttl", 256)],
    ],
)
def test_values_that_are_refused(name, typed):
    with pytest.raises(InvalidArgumentError, match=f"^{name}: "):
        Settings.resolve(**{name: typed})


def test_a_keyword_beats_the_environment_which_beats_the_default(monkeypatch):
    monkeypatch.setenv("SHUFFLECAST_CONTROLLER", "http://a:1, b:2")
    monkeypatch.setenv("SHUFFLECAST_BATCHING", "off")
    monkeypatch.setenv("SHUFFLECAST_RATE", "")
    settings = Settings.resolve(batching=True, controller=None)
    assert settings.controller == ("http://a:1", "http://b:2")
    assert (settings.batching, settings.rate) == (True, None)


def test_a_bad_value_names_its_variable(monkeypatch):
    monkeypatch.setenv("SHUFFLECAST_FEC", "65")
    with pytest.raises(InvalidArgumentError, match="SHUFFLECAST_FEC: '65' is outside 0 to 64"):
        Settings.resolve()


def test_the_token_is_not_shown():
    assert "secret" not in repr(Settings.resolve(token="secret"))
