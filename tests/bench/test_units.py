"""Sizes, rates and shares as people type them."""

import pytest

from shufflecast_bench import units


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.size, "200MB", 200_000_000),
        (units.size, "64KiB", 65536),
        (units.size, "1.4GB", 1_400_000_000),
        (units.rate, "1Gbit", 10**9),
        (units.rate, "unshaped", None),
        (units.share, "1%", 0.01),
    ],
)
def test_units(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize("parse", [units.size, units.rate, units.share, units.count])
@pytest.mark.parametrize("text", ["", "-1", "nan", "1 parsec"])
def test_bad_units_are_refused(parse, text):
    with pytest.raises(units.UnitError, match="is not a"):
        parse(text)
