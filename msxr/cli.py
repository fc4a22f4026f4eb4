"""The command line: ``msxr expectancy``, ``msxr check`` and ``msxr convert``."""

from __future__ import annotations

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from msxr._version import __version__
from msxr.errors import ArgumentError, MsxrError, MsxrWarning
from msxr.io import files, read, write
from msxr.io.archive import load, save
from msxr.io.console import report
from msxr.io.console.progress import progress
from msxr.io.forms.names import KINDS
from msxr.io.layouts.shares import shares_array
from msxr.measures.expectancy import expectancy
from msxr.measures.summary import summary
from msxr.table.builders import METHODS
from msxr.table.combine import combine
from msxr.table.validate import validate

Announce = Callable[[str], None]

_STREAMED_BYTES = 100e6


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _pairs(text: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in _items(text)]
    if not pairs or not all(key for key, _, _ in pairs) or len({p[0] for p in pairs}) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be distinct pairs such as a=x,b=y")
    return {key.strip(): value.strip() for key, _, value in pairs}


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _ages(text: str) -> list[float]:
    return [_number(item) for item in _items(text)]


def _between(text: str) -> tuple[float | None, ...]:
    bounds = re.split("[,:-]", text)
    if len(bounds) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} must be two ages, as in 50,65 or 65,")
    return tuple(_number(bound) if bound.strip() else None for bound in bounds)


def _timing(text: str) -> Any:
    if "=" not in text:
        return _number(text) if re.match(r"[-\d.]", text) else text
    moves = {tuple(re.split(r"\s*(?:->|:)\s*", move)): when for move, when in _pairs(text).items()}
    return {tuple(side or None for side in move): _timing(when) for move, when in moves.items()}


def _initial(text: str) -> Any:
    if os.path.isfile(text) or re.search(r"(?i)\.(csv|tsv|txt|xlsx|dta|gz)$", text):
        return Path(text)
    if "=" in text:
        return {state: _number(share) for state, share in _pairs(text).items()}
    return text


_READING: dict[str, dict[str, Any]] = {
    "by": {
        "type": _items,
        "action": "extend",
        "metavar": "COLUMNS",
        "help": "group columns, as in country,sex",
    },
    "closure": {
        "choices": ("absorb", "open", "truncate"),
        "help": "what becomes of those who survive the last age",
    },
    "values": {"choices": KINDS, "help": "what the numbers are, if the column names do not say"},
    "layout": {"choices": read.LAYOUTS, "metavar": "LAYOUT", "help": ", ".join(read.LAYOUTS)},
    "columns": {"type": _pairs, "metavar": "OURS=YOURS", "help": "as in age=alter,rate=haz"},
    "labels": {"type": _pairs, "metavar": "CODE=NAME", "help": "as in 1=healthy,2=dead"},
    "absorbing": {
        "type": _items,
        "action": "extend",
        "metavar": "STATES",
        "help": "the states that are never left",
    },
    "age_marks": {"choices": ("start", "end"), "help": "which end of its interval an age is"},
    "method": {"choices": tuple(METHODS), "help": "how rates become probabilities"},
    "width": {"type": _number, "help": "the last interval's length in years"},
    "tolerance": {"type": _number, "help": "how far a row's sum may be from 1"},
    "dim": {"metavar": "NAME", "help": "the dimension that several files become (file)"},
    "sheet": {"metavar": "NAME", "help": "the worksheet to read"},
    "separator": {
        "type": lambda text: {"tab": "\t", "\\t": "\t"}.get(text, text),
        "metavar": "CHARACTER",
        "help": "between columns; 'tab' for tabs",
    },
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark, . or ,"},
    "encoding": {"help": "of a text file, as in cp1250"},
    "max_bytes": {"type": _number, "metavar": "BYTES", "help": "the limit on memory, as in 8e9"},
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="msxr", description="Multistate life tables.")
    parser.add_argument("--version", action="version", version=f"msxr {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., str], about: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=about, description=about.capitalize() + ".")
        sub.set_defaults(run=run, output=None)
        sub.add_argument("files", nargs="+", metavar="FILE", help="text, .xlsx, .dta or .nc")
        sub.add_argument(
            "--initial",
            type=_initial,
            metavar="SHARES",
            help="starting shares: a state, healthy=0.9,ill=0.1, a file, or 'table' for its own",
        )
        sub.add_argument(
            "--progress",
            action=argparse.BooleanOptionalAction,
            help="show progress (by default in a terminal, on long work)",
        )
        reading = sub.add_argument_group("reading the file")
        for option, settings in _READING.items():
            reading.add_argument(_flag(option), **settings)
        return sub

    sub = command("expectancy", _expectancy, "print or write the years expected in each state")
    sub.add_argument(
        "--age",
        type=_ages,
        action="extend",
        metavar="AGES",
        help="starting ages, as in 50,65 (printed: the youngest; written: all)",
    )
    sub.add_argument("--between", type=_between, metavar="A,B", help="count just these ages")
    sub.add_argument(
        "--timing",
        type=_timing,
        help="mid, start, end, a fraction, linear, cubic, exact, or as in work:retired=0.25",
    )
    sub.add_argument("--total", action="store_true", help="all states together")
    sub.add_argument(
        "--digits", type=int, choices=range(18), metavar="N", default=4, help="decimals printed (4)"
    )
    sub.add_argument("-o", "--output", metavar="OUT", help="write .csv, .tsv, .xlsx or .nc")
    command("check", _check, "check a table and say how it was read")
    sub = command("convert", _convert, "write a table in another form or layout")
    sub.add_argument("output", metavar="OUT", help=".csv, .tsv, .xlsx or .nc")
    sub.add_argument(
        "--to", choices=write.LAYOUTS, default="long", help="the layout written (long)"
    )
    return parser


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 for bad input, or 2 for bad usage."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    problem = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MsxrWarning)
        try:
            _check_output(args)
            steps = 3 if args.run is _expectancy else 2
            with progress(steps, args.progress) as announce:
                announce("reading")
                text = args.run(args, announce)
        except MsxrError as error:
            problem = str(error)
        except MemoryError:
            problem = "There is not enough memory. Work on fewer groups at a time."
        except KeyboardInterrupt:
            return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"msxr: warning: {_in_flags(message)}", file=sys.stderr)
    if problem is not None:
        print(f"msxr: error: {_in_flags(problem)}", file=sys.stderr)
        return 1
    try:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _in_flags(message: str) -> str:
    """A message with Python's keywords spelled as the options they are here."""
    options = "|".join([*_READING, "initial", "timing", "between"])

    def pairs(match: re.Match[str]) -> str:
        text = (
            re.sub(r"'?: '?", "=", match[2])
            .replace("', '", ",")
            .replace(", '", ",")
            .replace("'", "")
        )
        return f"{_flag(match[1])} " + (f"'{text}'" if re.search("[> ]", text) else text)

    message = re.sub(rf"\b({options})=\{{(.*?)\}}", pairs, message)
    message = re.sub(rf"\b({options})='(\w+)'", lambda m: f"{_flag(m[1])} {m[2]}", message)
    return re.sub(
        rf"\b({options})=(?=([\w'(\[]?))", lambda m: _flag(m[1]) + " " * bool(m[2]), message
    )


def _is_netcdf(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".nc", ".nc4")


def _check_output(args: argparse.Namespace) -> None:
    """Refuse a hopeless or harmful output before any work is done."""
    if args.output is None:
        return
    if not _is_netcdf(args.output):
        write.check_suffix(args.output)
    elif getattr(args, "to", "long") != "long":
        raise ArgumentError(f"--to {args.to} is a layout for .csv and .xlsx files. Leave it out.")
    if any(path.resolve() == Path(args.output).resolve() for path in files.expand(args.files)):
        raise ArgumentError(
            f"{args.output} is also the input, which would be lost. Choose another name."
        )


def _table(args: argparse.Namespace, initial: Any = None) -> xr.Dataset:
    options = {name: getattr(args, name) for name in _READING if getattr(args, name) is not None}
    options |= {} if initial is None else {"initial": initial}
    paths = files.expand(args.files)
    if not any(map(_is_netcdf, paths)):
        if "columns" in options:
            options["columns"] = {ours: theirs or None for ours, theirs in args.columns.items()}
        return read.read_table(paths if len(paths) > 1 else paths[0], **options)
    if unused := [_flag(name) for name in options if name not in ("dim", "max_bytes")]:
        raise ArgumentError(
            f"{', '.join(unused)} cannot be used on a .nc file, which holds a finished table."
        )
    tables = {path.stem: _archived(path, args.max_bytes) for path in paths}
    if len(tables) < len(paths):
        raise ArgumentError("The files' names label them, so they must differ. Rename one.")
    return combine(tables, dim=args.dim or "file") if len(paths) > 1 else tables[paths[0].stem]


def _archived(path: Path, max_bytes: float | None) -> xr.Dataset:
    """The one table in a .nc file; a large one is streamed, if dask is there to do it."""
    lazy = path.is_file() and path.stat().st_size > _STREAMED_BYTES and find_spec("dask")
    content = load(path, chunks="auto" if lazy else None, max_bytes=max_bytes)
    found = [
        obj
        for obj in (content.values() if isinstance(content, dict) else [content])
        if write.is_table(obj)
    ]
    if len(found) != 1:
        raise ArgumentError(
            f"{path} holds {len(found)} life tables, and one is needed. Results, and files of "
            "several tables, are opened in Python with msxr.load."
        )
    return found[0]


def _expectancy(args: argparse.Namespace, announce: Announce) -> str:
    ds = _table(args)
    initial = args.initial
    if isinstance(initial, Path):
        initial = shares_array(initial, ds, args.labels or {})
    elif initial == "table" and initial not in ds["origin"]:
        initial = True
    age = args.age[0] if args.age and len(args.age) == 1 and not args.output else args.age
    options = {"between": args.between, "timing": args.timing, "initial": initial}
    announce("computing")
    if args.output:
        result = expectancy(ds, age=age, total=args.total, **options)
        return _write(result, args.output, announce)
    frame = summary(ds, age=age, **options)
    announce("printing")
    return report.expectancies(frame, ds, age, args.total, args.digits)


def _check(args: argparse.Namespace, announce: Announce) -> str:
    ds = _table(args, args.initial)
    announce("checking")
    return report.description(validate(ds))


def _convert(args: argparse.Namespace, announce: Announce) -> str:
    return _write(validate(_table(args, args.initial)), args.output, announce, args.to)


def _write(
    obj: xr.Dataset | xr.DataArray, path: str, announce: Announce, layout: Any = "long"
) -> str:
    announce("writing")
    if _is_netcdf(path):
        save(obj, path)
    else:
        write.write_table(obj, path, layout=layout)
    return f"Wrote {path}: " + " x ".join(f"{size:,} {dim}" for dim, size in obj.sizes.items())
