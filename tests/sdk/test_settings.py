import pytest

from shufflecast import InvalidArgumentError, parse_size
from shufflecast.settings import Settings, parse_rate


@pytest.mark.parametrize(
    ("text", "bits"),
    [("900Mbit", 9e8), (" 1.5 gbit/s ", 1.5e9), ("10Gbps", 1e10), ("2e6", 2e6), (5e6, 5e6)],
)
def test_rates(text, bits):
    assert parse_rate(text) == bits


@pytest.mark.parametrize("text", ["", "fast", "-1Mbit", "100MB/s", "100MBps", "1,5Gbit", "1e999"])
def test_what_is_not_clearly_a_rate_in_bits_is_refused(text):
    with pytest.raises(InvalidArgumentError, match="bits a second"):
        parse_rate(text)


@pytest.mark.parametrize(("text", "size"), [("0", 0), ("200MB", 2 * 10**8), ("64 MiB", 2**26)])
def test_sizes(text, size):
    assert parse_size(text) == size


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
