"""Structured logs: one JSON object a line on standard error, or plain text on a terminal."""

import json
import logging
import sys
import time
from typing import Any


class Log:
    """`log.info("box joined", box=name)`: a fixed event, and its facts as fields."""

    def __init__(self, role: str) -> None:
        self._logger = logging.getLogger(f"boxfleet.{role}")

    def info(self, event: str, **fields: Any) -> None:
        self._logger.info(event, extra={"fields": fields})

    def warning(self, event: str, **fields: Any) -> None:
        self._logger.warning(event, extra={"fields": fields})


def in_mbit(rate: float) -> str:
    """Bytes a second, as `--uplink` would take them."""
    return f"{8 * rate / 1e6:.3g}Mbit"


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        role = record.name.removeprefix("boxfleet.")
        if sys.stderr.isatty():
            facts = "".join(f" {key}={value!r}" for key, value in fields.items())
            return f"{time.strftime('%H:%M:%S')} {role}: {record.getMessage()}{facts}"
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created)) + f".{int(record.msecs):03}Z"
        line = {"time": stamp, "level": record.levelname.lower(), "role": role, "event": record.getMessage()}
        return json.dumps(line | fields, default=str)


def start_logging(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
