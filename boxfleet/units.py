"""Times, sizes and rates as people write them."""

import math
import re
from collections.abc import Mapping

from boxfleet_wire.errors import InputError

_QUANTITY = re.compile(r"\s*(\+?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-zµ/]*)\s*", re.ASCII)
_TIME_TERM = re.compile(r"[\d.]+\s*[A-Za-z]+\s*")
_CLOCK = re.compile(r"\s*(?:(\d{1,9}):)?(\d{1,9}):([0-5]\d(?:\.\d+)?)\s*")
_LONGEST_QUANTITY = 64  # characters: nothing real is longer, and the patterns above stay quick

_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: ("ns",),
        1e-6: ("us", "µs"),
        1e-3: ("ms", "msec", "millisecond", "milliseconds"),
        1.0: ("", "s", "sec", "secs", "second", "seconds"),
        60.0: ("m", "min", "mins", "minute", "minutes"),
        3600.0: ("h", "hr", "hrs", "hour", "hours"),
        86400.0: ("d", "day", "days"),
    }.items()
    for name in names
}
_PREFIXES = {"": 1}
for _power, _letter in enumerate("kmgtp", start=1):
    _PREFIXES |= {_letter: 1000**_power, _letter + "i": 1024**_power}
_BYTES = {prefix + end: factor for prefix, factor in _PREFIXES.items() for end in ("", "b", "byte", "bytes")}


def _split(text: object) -> tuple[float, str] | None:
    written = str(text)
    match = _QUANTITY.fullmatch(written) if len(written) <= _LONGEST_QUANTITY else None
    return (float(match[1].replace("_", "")), match[2]) if match else None


def _measure(text: object, units: Mapping[str, float], advice: str) -> float:
    number, unit = _split(text) or (math.nan, "")
    value = number * units.get(unit.lower(), math.nan)
    if not math.isfinite(value):
        raise InputError(f"{text!r} is not {advice}")
    return value


def parse_seconds(text: str | float) -> float:
    """Seconds in `2s`, `20m`, `500ms`, `1h30m`, `1:30:00` or a bare number."""
    written = str(text).strip()
    if len(written) <= _LONGEST_QUANTITY and not _split(written):
        if clock := _CLOCK.fullmatch(written):
            return int(clock[1] or 0) * 3600 + int(clock[2]) * 60 + float(clock[3])
        terms = _TIME_TERM.findall(written)
        if len(terms) > 1 and "".join(terms) == written:
            return sum(parse_seconds(term) for term in terms)
    return _measure(text, _SECONDS, "a time; write it like 500ms, 2s, 20m or 1h")


def parse_bytes(text: str | float) -> int:
    """Bytes in `50GB` (powers of 1000), `256KiB` (powers of 1024) or a bare number."""
    return round(_measure(text, _BYTES, "a size; write it like 256KiB, 700MB or 50GB"))


def parse_rate(text: str | float) -> float:
    """Bytes a second in `8Mbit`, `8Mbps`, `8Mb/s`, `1MB/s` or a bare number of bytes."""
    number, unit = _split(text) or (math.nan, "")
    prefix, kind = "", "B"
    if unit:
        match = re.fullmatch(r"((?i:[kmgtp]i?)?)((?i:bits?|bytes?|b))(?i:/s|/sec|ps)?", unit)
        prefix, kind = (match[1].lower(), match[2]) if match else ("?", "")
    in_bits = kind == "b" or kind.lower().startswith("bit")
    rate = number * _PREFIXES.get(prefix, math.nan) / (8 if in_bits else 1)
    if not 0 < rate < math.inf:
        raise InputError(f"{text!r} is not a rate above zero; write it like 8Mbit or 1MB/s")
    return rate


def parse_storage(text: str | int) -> tuple[int | None, int | None]:
    """A box's storage as (titles, bytes), of which exactly one is set: a bare number counts titles."""
    number, unit = _split(text) or (0.0, "")
    if unit.lower() in ("", "title", "titles"):
        if number >= 1 and number.is_integer():
            return int(number), None
    elif unit.lower() in _BYTES and (size := parse_bytes(text)) > 0:
        return None, size
    raise InputError(
        f"{text!r} is not a storage; give a whole number of titles from 1 up, or a size like 50GB"
    )


def show_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if abs(count) < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"


def show_rate(bytes_s: float) -> str:
    """In bits a second, as links and renditions are quoted."""
    bits = 8 * bytes_s
    for unit in ("bit", "kbit", "Mbit"):
        if bits < 999.5:
            return f"{bits:.3g} {unit}/s"
        bits /= 1000
    return f"{round(bits, 2):,g} Gbit/s"


def show_seconds(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 0.9995 or seconds == 0 else f"{seconds * 1000:.3g} ms"
