import pytest

from boxfleet.units import parse_bytes, parse_rate, parse_seconds, parse_storage, show_bytes, show_seconds
from boxfleet_wire.errors import InputError

READ = {
    parse_seconds: {
        "2s": 2,
        "20m": 1200,
        "500ms": 0.5,
        "1h30m": 5400,
        "1:30:00": 5400,
        "3:20": 200,
        1.5: 1.5,
    },
    parse_bytes: {"50GB": 50e9, "256KiB": 262144, "1.5 mb": 1.5e6, "2G": 2e9, "100": 100},
    parse_rate: {"8Mbit": 1e6, "8Mbps": 1e6, "8Mb/s": 1e6, "1MB/s": 1e6, "1KiB/s": 1024, "500": 500},
    parse_storage: {10: (10, None), "10": (10, None), "10 titles": (10, None), "2GB": (None, 2e9)},
    show_bytes: {0: "0 B", 999_700: "1 MB", 1_234_567_890: "1.23 GB"},
    show_seconds: {0.0021: "2.1 ms", 90: "90 s", 1200: "20 min", 1209600: "14 days"},
}


@pytest.mark.parametrize(
    ("function", "given", "expected"),
    [(function, *case) for function in READ for case in READ[function].items()],
)
def test_spellings(function, given, expected):
    assert function(given) == expected


@pytest.mark.parametrize("function", [parse_seconds, parse_bytes, parse_rate, parse_storage])
@pytest.mark.parametrize("given", ["", "-1", "nan", "1e999", "5 parsecs", "1,5", None, True, "9" * 500])
def test_nonsense_is_refused(function, given):
    with pytest.raises(InputError):
        function(given)
