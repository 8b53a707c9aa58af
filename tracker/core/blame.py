"""Turn a policy's exception or impossible decision into a message that points at its code."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

from tracker.policy import Policy


class Invalid(Exception):
    """A decision that the fleet cannot carry out. The text completes "the policy ..."."""


def overridden(policy: Policy | type[Policy], base: type[Policy], name: str) -> Callable[..., Any] | None:
    """The policy's method, or None if it is the base class's, which does nothing and need not be called."""
    method: Callable[..., Any] = getattr(policy, name)
    return None if getattr(method, "__func__", method) is getattr(base, name) else method


def describe(policy: type[Policy], method: str, error: Exception) -> str:
    code = getattr(inspect.unwrap(getattr(policy, method)), "__code__", None)
    file, line = (code.co_filename, code.co_firstlineno) if code else (policy.__module__, 0)
    if isinstance(error, Invalid):
        return f"{file}:{line}: {policy.__name__}.{method} {error}"
    return describe_exception(file, line, f"{policy.__name__}.{method}", error)


def describe_exception(file: str, line: int, who: str, error: BaseException) -> str:
    """Points at the deepest line of `file` that the exception passed through, or else at `line`."""
    for frame, number in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_filename == file:
            line = number
    return f"{file}:{line}: {who} raised {type(error).__name__}: {error}"
