"""Gives a command the scenario's flags."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from boxfleet.scenario import load_scenario, values
from boxfleet.scenario.rules import flag
from boxfleet.scenario.settings import DEFAULTS, SETTINGS

Command = Callable[..., Any]
JsonFlag = Annotated[
    bool, typer.Option("--json", help="One JSON document on stdout, and all else on stderr.")
]

# A panel of the help begins at each of these settings.
_PANELS = {
    "boxes": "Fleet",
    "titles": "Catalogue",
    "load": "Workload",
    "placement": "Policies",
    "length": "Run",
    "trace_format": "Reading a trace or popularity table (found from the file unless given)",
}
_FILE = inspect.Parameter(
    "scenario_file",
    inspect.Parameter.KEYWORD_ONLY,
    default=None,
    annotation=Annotated[
        Path | None,
        typer.Argument(metavar="SCENARIO.toml", help="Settings; flags override them.", show_default=False),
    ],
)


def with_scenario(
    only: Collection[str] | None = None,
    file: bool = True,
    env: bool = False,
    build: Callable[[Path | None, dict[str, Any]], object] = load_scenario,
) -> Callable[[Command], Command]:
    """Decorates a command whose first parameter is what `build` makes of the file and the flags' texts.

    `only` names the settings that become flags, `file` adds the scenario file as the last argument,
    and with `env` each flag is also read from BOXFLEET_<NAME>.
    """

    def decorate(command: Command) -> Command:
        _, *own = inspect.signature(command, eval_str=True).parameters.values()
        taken = {parameter.name for parameter in own}
        flags = [
            each for each in _flags(env) if (only is None or each.name in only) and each.name not in taken
        ]

        @functools.wraps(command)
        def wrapper(**arguments: Any) -> Any:
            given = {
                each.name: value for each in flags if (value := arguments.pop(each.name)) not in (None, [])
            }
            return command(build(arguments.pop(_FILE.name, None), given), **arguments)

        parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in own] + [_FILE] * file + flags
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
        return wrapper

    return decorate


def _flags(env: bool) -> Iterator[inspect.Parameter]:
    """Every flag is plain text here: the scenario reads it, just as it reads a file's values."""
    panel = ""
    for name, setting in SETTINGS.items():
        panel = _PANELS.get(name, panel)
        if not setting.metavar:
            continue
        default = DEFAULTS[name]
        default_text = f"{default:g}" if isinstance(default, float) else default
        option = typer.Option(
            flag(name),
            metavar=setting.metavar,
            help=setting.help
            + ("" if default in (None, {}, msgspec.UNSET) else f" Default: {default_text}."),
            show_default=False,
            envvar="BOXFLEET_" + flag(name)[2:].upper().replace("-", "_") if env else None,
            rich_help_panel=panel,
        )
        kind = list[str] | None if default == {} or setting.read is values.paths else str | None
        yield inspect.Parameter(name, _FILE.kind, default=None, annotation=Annotated[kind, option])
