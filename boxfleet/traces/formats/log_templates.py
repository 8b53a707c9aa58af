"""Compiles a template like nginx's log_format into a pattern that splits a log's lines into fields."""

import functools
import re

from boxfleet.log_formats import LogFormat
from boxfleet_wire.errors import InputError

_VARIABLE = re.compile(r"\$\{?([A-Za-z_]\w*)\}?")
_QUOTED = r'(?:[^"\\]++|\\.)*+'
_LIST = r"[^\s,]*+(?:(?:, ?| : )[^\s,]++)*+"
# What a variable looks like, where that tells formats apart or the value may hold spaces.
_SHAPES = {
    "status": r"\d{1,3}|-1?",
    "bytes_sent": r"\+?\d++|-",
    "body_bytes_sent": r"\d++|-",
    "msec": r"\d{9,11}\.\d++",
    "time_iso8601": r"\d{4}-\S{14,30}?",
    "time_local": r"\d\d?/\w{3}/\d{4}:[\d:.]++(?: [-+]\d{4})?",
    "request": r"\S++ \S++ HTTP/[\d.]++|\S*+",
    "http_x_forwarded_for": _LIST,
    "queues": r"\d++/\d++",
}


def own_format(log_format: str) -> LogFormat:
    """The format of an nginx log_format string, or of the whole directive as it stands in nginx.conf."""
    text = log_format.strip()
    if directive := re.fullmatch(r"(?:log_format\s+\S+\s+(?:escape=\w+\s+)?|(?='))(.*?);?", text, re.DOTALL):
        strings = re.findall(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|(\S+)""", directive[1])
        text = re.sub(r"""\\(["'])""", r"\1", "".join(map("".join, strings)))
    if not _VARIABLE.search(text):
        raise InputError(
            f"--log-format {log_format[:60]!r} has no $variable; in a shell, put it in single quotes"
        )
    return LogFormat("nginx", text.replace("\\t", "\t"), fields={"time": "msec", "taken": "request_time"})


def variables(format: LogFormat) -> list[str]:
    return _VARIABLE.findall(format.template + format.optional)


@functools.cache
def line_pattern(template: str, optional: str, *, escapes: bool = True) -> re.Pattern[str]:
    """Matches a line, with a group for each variable. For text with no backslash there is a quicker one."""
    pattern = rf"\s*+{_pattern(template)}(?:{_pattern(optional)})?"
    return re.compile(pattern if escapes else pattern.replace(_QUOTED, '[^"]*+'))


def _pattern(template: str) -> str:
    pieces = _VARIABLE.split(template)
    texts, names = pieces[::2], pieces[1::2]
    pattern = _literal(texts[0])
    for at, name in enumerate(names):
        after = texts[at + 1] or ("" if at + 1 < len(names) else "\n")
        pattern += f"({_shape(name, texts[at][-1:], after[:1])}){_literal(texts[at + 1])}"
    return pattern


def _shape(name: str, before: str, after: str) -> str:
    """The pattern of one variable, which runs up to `after`. That is empty if another variable follows."""
    if before == after == '"':
        return _QUOTED
    if after == "]":
        return r"[^\]]{0,200}+"
    if name in _SHAPES and (after in " \n" or name not in ("request", "http_x_forwarded_for")):
        return _SHAPES[name]
    if after == "\n":
        return ".*" if name in ("extra", "http_user_agent") else r"\S*+"
    if after == " ":
        return _LIST if name.startswith("upstream_") else r"\S*+"
    if after == ":":
        return r"\S*"  # an address may hold colons, so the last one separates it from the port
    return rf"[^{re.escape(after)}]*+" if after else r"[^\s?]*+"


def _literal(text: str) -> str:
    return r"\s++".join(map(re.escape, re.split(" +", text)))
