"""The commands and their options. Nothing heavy is imported until one of them runs."""

import codecs
import re
from collections.abc import Callable
from typing import Any

import click

from dnsgp import __version__
from dnsgp.cli.parsing import Program, Several

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}


def _separator(_context: Any, _option: Any, text: str | None) -> str | None:
    text = text and _SEPARATOR_NAMES.get(text.lower(), text)
    if text is not None and (len(text) != 1 or text in '"\r\n'):
        raise click.BadParameter(f"{text!r} is not one character, 'tab' or 'space'.")
    return text


def _encoding(_context: Any, _option: Any, name: str | None) -> str | None:
    try:
        "".encode(name or "utf-8")
        return name and codecs.lookup(name).name
    except LookupError:
        raise click.BadParameter(f"{name!r} is no text encoding. Try utf-8, cp1252 or gbk.") from None


def _period(_context: Any, _option: Any, text: str | None) -> float | None:
    if text is None or text.lower() in ("no", "false", "none", "off", "0"):
        return None if text is None else False
    return _POSITIVE(text, _option, _context)


def _cycle(_context: Any, _option: Any, text: str | None) -> float | str | None:
    """Return a period in days, True for the year, or a span such as "12h" as it is."""
    if text is not None and re.fullmatch(r"[\d. ]+[A-Za-z]+", text):
        return text
    return True if text is not None and text.lower() in ("year", "yes", "true") else _period(_context, _option, text)


def _numbers_or_times(_context: Any, _option: Any, words: tuple[str, ...]) -> list[float | str] | None:
    """Numbers as floats. A date or a time span stays text, until its axis is known."""
    # GMT users write a region as W/E/S/N.
    parts = words[0].split("/") if len(words) == 1 and words[0].count("/") in (1, 3, 5) else words
    is_number = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I).fullmatch
    return [float(part) if is_number(part) else part for part in parts] or None


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _several(flag: str, most: int, metavar: str, help: str, **more: Any) -> Callable[[Any], Any]:
    return click.option(flag, cls=Several, most=most, metavar=metavar, help=help, **more)


_POSITIVE = click.FloatRange(0, min_open=True)
_input = _together(
    click.argument("inputs", metavar="INPUT...", nargs=-1, required=True),
    click.option("--value", multiple=True, metavar="NAME", help="A variable or column to model; may be repeated."),
    _several("--coords", 3, "A [B [C]]", "Its coordinates. By default, from CF metadata or usual names."),
    click.option("--crs", metavar="CRS", help="Of x and y, such as EPSG:2056. For data that has one, of the grid."),
)
_max_distance = _several(
    "--max-distance",
    3,
    "D...",
    "Leave cells farther from the data missing; km on the sphere.",
    callback=_numbers_or_times,
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace output that exists.")
_output = _together(
    click.option("-o", "--output", required=True, metavar="OUT", help="A .nc, .zarr, .csv or .tif path."),
    click.option("--plot", metavar="FILE.png", help="Also draw the result."),
    click.option("--include-noise", is_flag=True, help="Give the std of a new observation, not of the field."),
    _overwrite,
)
_grid = _together(
    _several("--spacing", 3, "S...", "The grid's step, or one per coordinate.", callback=_numbers_or_times),
    _several("--region", 6, "W E S N", "The grid's limits. By default, the data's.", callback=_numbers_or_times),
)
_model = _together(
    click.option("--nu", type=_POSITIVE, metavar="X", help="Matérn smoothness. What is not given is learned."),
    _several("--length-scale", 3, "L...", "One, or one per coordinate; km on the sphere.", type=_POSITIVE),
    click.option("--amplitude", type=_POSITIVE, metavar="X", help="The field's standard deviation."),
    click.option("--noise-std", type=click.FloatRange(0), metavar="X", help="The observations' error."),
    click.option("--noise", metavar="[FILE:]NAME", help="A variable or column with each observation's error."),
    click.option("--covariate", multiple=True, metavar="[FILE:]NAME", help="A term of the trend; may be repeated."),
    click.option("--background", metavar="[FILE:]NAME", help="A first guess; the departure from it is modelled."),
    click.option("--regions", metavar="[FILE:]NAME", help="Labels of regions that share no data, or 'connected'."),
    click.option("--groups", metavar="NAME", help="Labels of passes or instruments, each with its own offset."),
    click.option("--static/--no-static", default=None, help="Ask for, or forbid, a map that lasts. [tried]"),
    click.option("--period", callback=_cycle, metavar="DAYS", help="Of a cycle: 7, 12h, year or no. [year, tried]"),
    click.option("--transform", type=click.Choice(["log", "sqrt"]), help="For values that are never negative."),
    click.option(
        "--outliers", type=click.Choice(["keep", "drop"]), help="Fit gross outliers too, or fill them as gaps."
    ),
    click.option("--circular", callback=_period, metavar="PERIOD", help="The values are angles: 360, say, or 'no'."),
    click.option("--stationary", is_flag=True, help="Learn nothing that varies in space."),
    click.option("--trend", type=click.Choice(["none", "constant", "linear"]), default="constant"),
    click.option("--geometry", type=click.Choice(["sphere", "euclidean"]), help="Sphere for lon and lat."),
    click.option("--tol", type=float, metavar="X", help="Error of the mean, over std(values). [1e-4]"),
    click.option("--solver", metavar="NAME", help="auto, dense, iterative, streaming or windowed."),
    click.option("--store", metavar="PATH", help="A path or URL for grids, tiles and checkpoints."),
)
_cluster = _together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--workers", type=click.IntRange(1), metavar="N", help="Run on N local processes."),
    click.option("--memory-limit", metavar="SIZE", help="Per worker, such as 4GB."),
)
_reading = _together(
    click.option("--missing", multiple=True, metavar="X", help="A number or word for missing, or 'none'."),
    click.option("--separator", callback=_separator, metavar="C", help="Tables: a character, tab or space."),
    click.option("--decimal", type=click.Choice(["point", "comma"]), help="Tables: the decimal mark."),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="For 01/02/2024, in tables and file names."
    ),
    click.option("--encoding", callback=_encoding, metavar="NAME", help="Tables: such as cp1252 or gbk."),
    click.option("--skip-bad-rows", is_flag=True, help="Tables: count unreadable rows, and go on."),
)


def _run(command: str, settings: dict[str, Any]) -> None:
    from dnsgp.cli import actions
    from dnsgp.cli.run import start

    with start(settings) as run:
        getattr(actions, command)(run)


@click.group(cls=Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="dnsgp")
def main() -> None:
    """Gaussian process regression: from stations or a field with gaps to a map with error bars.

    INPUT is NetCDF, Zarr, GeoTIFF, Parquet, or CSV and similar text. Several files and globs are joined.
    """


@main.command()
@_input
@_grid
@click.option("--like", metavar="FILE", help="Take the grid, or the points, of this file.")
@_together(_max_distance, _output, _model, _cluster, _reading)
def grid(**settings: Any) -> None:
    """Estimate the field and its error on a grid."""
    _run("grid", settings)


@main.command()
@_input
@click.option("--where", metavar="[FILE:]NAME", help="Fill only where this variable is not zero or missing.")
@click.option("--where-observed", is_flag=True, help="Fill only cells that some slice observes: not land.")
@_together(_max_distance, _output, _model, _cluster, _reading)
def fill(**settings: Any) -> None:
    """Fill the gaps, and leave observed cells unchanged."""
    _run("fill", settings)


@main.command()
@_input
@click.option("-o", "--output", required=True, metavar="MODEL.zarr", help="Where to save the model.")
@click.option("--plot", metavar="FILE.png", help="Also draw the field, on a grid over the data.")
@_together(_overwrite, _model, _cluster, _reading)
def fit(**settings: Any) -> None:
    """Fit a model and save it, for predict."""
    _run("fit", settings)


@main.command()
@click.argument("model", metavar="MODEL.zarr")
@click.argument("like", metavar="[TARGETS]", required=False)
@_grid
@_several("--coords", 3, "A [B [C]]", "The targets' coordinates, if their names are unusual.")
@_together(_output, _cluster, _reading)
def predict(**settings: Any) -> None:
    """Predict at the rows or cells of TARGETS, or on a grid."""
    _run("predict", settings)


@main.command()
@_together(_input, _model, _cluster, _reading)
def plan(**settings: Any) -> None:
    """Show the solver, grids and memory that a fit would use."""
    _run("plan", settings)


@main.command()
@click.option("-o", "--output", default="dnsgp-demo.png", show_default=True, metavar="FILE.png")
@_overwrite
def demo(output: str, overwrite: bool) -> None:
    """Hide patches of real sea temperature, fill them, and draw the result."""
    from dnsgp.cli.demo import run_demo

    run_demo(output, overwrite)
