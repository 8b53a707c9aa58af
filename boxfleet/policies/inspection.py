"""Mistakes that show in a policy's class without running it, such as a hook that would never be called."""

import ast
import difflib
import inspect
import linecache
import re
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

from tracker.core.mistakes import hears_outcomes, overridden, place_of
from tracker.policy import Admission, Placement, Policy

_FOR_POLICIES_TO_USE = ("request", "increment")
_FILLER = re.compile(r"^(on_|handle_|after_)?(stream_|copy_)?|_(stream|hook|copy)$")
_OTHER_WORDS = {
    "init": "setup",
    "initialize": "setup",
    "start": "started",
    "end": "ended",
    "finished": "ended",
    "released": "ended",
    "evicted": "removed",
    "request": "after_request",
    "decided": "after_decision",
    "decision": "after_decision",
    "outcome": "after_decision",
}


def static_mistakes(policy: type[Policy]) -> Iterator[str]:
    base: type[Policy] = Admission if issubclass(policy, Admission) else Placement
    used = {name for code in _code_of(policy) for name in code.co_names}
    for name, member in _own_members(policy).items():
        if name in _hooks(base):
            problem = _hook_problem(policy, base, name, used) if inspect.isfunction(member) else None
        else:
            problem = None if name in used else _stray_problem(policy, base, name)
        if problem:
            yield f"{place_in_class(policy, name)}: {policy.__name__}.{name} {problem}"
    if base is Admission and overridden(policy, base, "admit") is None:
        yield f"{place_in_class(policy)}: {policy.__name__} must define {_signature(base, 'admit')}"


def shared_state(policy: type[Policy]) -> dict[str, str]:
    """What each container holds that all instances of the class share."""
    members = _own_members(policy).items()
    return {name: repr(member) for name, member in members if isinstance(member, list | dict | set)}


def place_in_class(policy: type[Policy], name: str = "") -> str:
    """FILE:LINE of a member, or of the class. The line is 0 if the source cannot be read."""
    if inspect.isfunction(getattr(policy, name, None)):
        return ":".join(map(str, place_of(policy, name)))
    owner = _owner(policy, name)
    file = getattr(sys.modules.get(owner.__module__), "__file__", None) or owner.__module__
    for node in _nodes(file):
        if isinstance(node, ast.ClassDef) and node.name == owner.__name__:
            return (
                f"{file}:{next((each for each in node.body if name and _defines(each, name)), node).lineno}"
            )
    return f"{file}:0"


def source_files(policy: type[Policy]) -> set[str]:
    return {code.co_filename for code in _code_of(policy)}


def _hooks(base: type[Policy]) -> list[str]:
    return [name for name in dir(base) if name[0] != "_" and name not in _FOR_POLICIES_TO_USE]


def _owner(policy: type[Policy], name: str) -> type:
    return next((each for each in policy.__mro__ if name in vars(each)), policy)


def _own_members(policy: type[Policy]) -> dict[str, Any]:
    own = [each for each in reversed(policy.__mro__) if each not in (Admission, Placement, Policy, object)]
    return {name: member for each in own for name, member in vars(each).items() if not name.startswith("__")}


def _code_of(policy: type[Policy]) -> Iterator[CodeType]:
    """That of its methods and of the functions beside it, with what is nested in them."""
    beside = vars(sys.modules.get(policy.__module__, object)).values()
    members = [*_own_members(policy).values(), policy.__init__]
    members += [each for each in beside if inspect.isfunction(each) and each.__module__ == policy.__module__]
    functions = (getattr(each, "fget", None) or getattr(each, "__func__", each) for each in members)
    codes = [
        inspect.unwrap(each).__code__
        for each in functions
        if isinstance(each, FunctionType) and each is not Policy.__init__
    ]
    while codes:
        yield (code := codes.pop())
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]


def _parameters(owner: type, name: str) -> list[str]:
    return list(inspect.signature(getattr(owner, name)).parameters)


def _signature(base: type[Policy], name: str) -> str:
    return (
        f"{name}({', '.join(_parameters(base, name))})" if inspect.isfunction(getattr(base, name)) else name
    )


def _hook_problem(policy: type[Policy], base: type[Policy], name: str, used: set[str]) -> str | None:
    method = getattr(policy, name)
    if not inspect.isfunction(getattr(base, name)):
        return None
    wanted, given = _parameters(base, name), _parameters(policy, name)
    expected = f"expected def {_signature(base, name)}"
    if name == "relay" and not policy.knows_chunks:
        return None if name in used else "is never called; expected knows_chunks = True beside it"
    if name == "after_decision" and not hears_outcomes(policy):
        return None if name in used else f"is never called, since no parameter is named outcome; {expected}"
    if inspect.iscoroutinefunction(method):
        return f"is async, and would never be awaited; {expected}"
    try:
        inspect.signature(method).bind(*wanted)
    except TypeError:
        return f"takes ({', '.join(given)}); {expected}"
    if given != wanted and sorted(given) == sorted(wanted):
        return f"has its parameters in the wrong order; {expected}"
    if name in ("admit", "rescue", "pull") and _forgets_to_return(method):
        return "has no return statement; expected it to return its decision, or else None"
    return None


def _stray_problem(policy: type[Policy], base: type[Policy], name: str) -> str | None:
    """For a member that is no hook, and that the policy's own code does not use."""
    other = Placement if base is Admission else Admission
    is_method = inspect.isfunction(getattr(policy, name))
    unused = "is never called" if is_method else "has no effect"
    if name in _hooks(other):
        where = f"only a subclass of boxfleet.{other.__name__} has {_signature(other, name)}"
        return None if issubclass(policy, other) else f"{unused}: {where}"
    lacking = {
        hook.lower(): hook
        for hook in _hooks(base)
        if hook not in vars(_owner(policy, name)) and inspect.isfunction(getattr(base, hook)) == is_method
    }
    word = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower().strip("_")
    for guess in (word, _FILLER.sub("", word)):
        if near := difflib.get_close_matches(_OTHER_WORDS.get(guess, guess), lacking, n=1, cutoff=0.75):
            return f"{unused}; did you mean {_signature(base, lacking[near[0]])}?"
    return None


def _forgets_to_return(method: FunctionType) -> bool:
    code = inspect.unwrap(method).__code__
    for node in _nodes(code.co_filename):
        if isinstance(node, ast.FunctionDef) and (node.name, node.lineno) == (
            code.co_name,
            code.co_firstlineno,
        ):
            kinds = {type(each) for each in ast.walk(node)}
            return ast.Call in kinds and not kinds & {ast.Return, ast.Raise}
    return False


def _nodes(file: str) -> Iterator[ast.AST]:
    linecache.checkcache(file)
    try:
        return ast.walk(ast.parse("".join(linecache.getlines(file))))
    except (SyntaxError, ValueError):  # a notebook's cell, or a file that has been edited since
        return iter(())


def _defines(statement: ast.stmt, name: str) -> bool:
    targets = getattr(statement, "targets", [getattr(statement, "target", None)])
    return name in (getattr(statement, "name", None), *(getattr(each, "id", None) for each in targets))
