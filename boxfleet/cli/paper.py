"""boxfleet paper"""

from pathlib import Path
from typing import Annotated

import typer

from boxfleet.results import summary
from boxfleet.results.folder import check_writable
from boxfleet_wire.errors import BoxfleetError, InputError

_RUNS, _QUICK_RUNS = 10, 3


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the figures and paper.json go.")],
    quick: Annotated[bool, typer.Option("--quick", help="A tenth of the boxes: about a minute.")] = False,
    runs: Annotated[
        int | None,
        typer.Option(min=1, max=1000, help=f"Runs a point. Default: {_RUNS}, or {_QUICK_RUNS} with --quick."),
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes. Default: one a core.")] = None,
    redraw: Annotated[bool, typer.Option("--redraw", help="Only draw, from DIR/paper.json.")] = False,
) -> None:
    """Simulate the paper's experiments, and draw them with confidence intervals and the optimum."""
    from boxfleet.paper import data, draw, experiments, measure

    if redraw and (quick or runs):
        raise InputError("--redraw simulates nothing, so it takes neither --quick nor --runs")
    if redraw:
        results = data.load(out)
    check_writable(out)
    if not redraw:
        base = experiments.QUICK if quick else experiments.PAPER
        runs = runs or (_QUICK_RUNS if quick else _RUNS)
        with summary.progress("Simulating", 1.0) as update:
            results = measure.measure(experiments.experiments(base), base, runs, workers, update)
    try:
        saved = out / data.FILE_NAME if redraw else data.save(results, out)
        paths = draw.draw(results, out)
    except OSError as error:
        raise BoxfleetError(f"cannot write {error.filename or out}: {error.strerror}") from None
    rows = [(path.name, "", figure.title) for path, figure in zip(paths, results.figures, strict=True)]
    summary.print_rows(f"Written to {out}", [*rows, (saved.name, "", "Every point's runs and settings")])
