"""Turn a policy's exception or impossible decision into a message that points at its code."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

from boxfleet_wire.errors import InputError, PolicyError
from tracker.policy import Policy


class Invalid(Exception):
    """A decision that the fleet cannot carry out. The text completes "the policy ..."."""


class Mistakes:
    """The policies' mistakes. With `strict` each one raises PolicyError; otherwise they are counted."""

    def __init__(self, strict: bool) -> None:
        self._strict = strict
        self.count = 0
        self.last: str | None = None

    def blame(self, policy: Policy, method: str, error: Exception) -> None:
        if isinstance(error, PolicyError | InputError) and self._strict:  # already says what is wrong
            raise error
        self.count += 1
        self.last = describe(type(policy), method, error)
        if self._strict:
            raise PolicyError(self.last) from error

    def notifier(self, policy: Policy, base: type[Policy], method: str) -> Callable[..., None] | None:
        """A safe way to call a hook that returns nothing; None if the policy has no such hook."""
        hook = overridden(policy, base, method)
        if hook is None:
            return None

        def notify(*arguments: Any) -> None:
            try:
                hook(*arguments)
            except Exception as error:
                self.blame(policy, method, error)

        return notify


def overridden(policy: Policy | type[Policy], base: type[Policy], name: str) -> Callable[..., Any] | None:
    """The policy's method, or None if it is the base class's, which does nothing and need not be called."""
    method: Callable[..., Any] = getattr(policy, name)
    return None if getattr(method, "__func__", method) is getattr(base, name) else method


def hears_outcomes(policy: Policy | type[Policy]) -> bool:
    """A policy from before `after_decision` may have something else by that name, which is left alone."""
    hook = overridden(policy, Policy, "after_decision")
    return inspect.isroutine(hook) and "outcome" in inspect.signature(hook).parameters


def place_of(policy: type[Policy], method: str) -> tuple[str, int]:
    """The file and line where a method is defined."""
    code = getattr(inspect.unwrap(getattr(policy, method)), "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else (policy.__module__, 0)


def describe(policy: type[Policy], method: str, error: Exception) -> str:
    file, line = place_of(policy, method)
    if isinstance(error, Invalid):
        return f"{file}:{line}: {policy.__name__}.{method} {error}"
    return describe_exception(file, line, f"{policy.__name__}.{method}", error)


def describe_exception(file: str, line: int, who: str, error: BaseException) -> str:
    """Points at the deepest line of `file` that the exception passed through, or else at `line`."""
    for frame, number in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_filename == file:
            line = number
    return f"{file}:{line}: {who} raised {type(error).__name__}: {error}"
