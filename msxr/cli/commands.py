"""The command line: ``msxr expectancy``, ``msxr check`` and ``msxr convert``."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from msxr.bridge.validate import validate
from msxr.builders.combine import combine
from msxr.cli import report
from msxr.cli.arguments import READING, flag, in_flags, make_parser
from msxr.cli.progress import progress
from msxr.errors import ArgumentError, MsxrError, MsxrWarning
from msxr.io import files, read, write
from msxr.io.archive.save_load import load, save
from msxr.io.layouts.initial import initial_for_table
from msxr.measures.expectancy import expectancy
from msxr.measures.summary import summary

Announce = Callable[[str], None]

_STREAMED_BYTES = 100e6


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 for bad input, or 2 for bad usage."""
    try:
        args = make_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    problem = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MsxrWarning)
        try:
            _check_output(args)
            steps = 3 if args.command == "expectancy" else 2
            with progress(steps, args.progress) as announce:
                announce("reading")
                text = _COMMANDS[args.command](args, announce)
        except MsxrError as error:
            problem = str(error)
        except MemoryError:
            problem = "There is not enough memory. Work on fewer groups at a time."
        except KeyboardInterrupt:
            return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"msxr: warning: {in_flags(message)}", file=sys.stderr)
    if problem is not None:
        print(f"msxr: error: {in_flags(problem)}", file=sys.stderr)
        return 1
    try:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _is_netcdf(path: str | Path) -> bool:
    """Whether a file's name says that it is an archive."""
    return Path(path).suffix.lower() in (".nc", ".nc4")


def _check_output(args: argparse.Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    if args.output is None:
        return
    if not _is_netcdf(args.output):
        write.check_suffix(args.output)
    elif getattr(args, "to", "long") != "long":
        raise ArgumentError(f"--to {args.to} is a layout for .csv and .xlsx files. Leave it out.")
    inputs = files.expand(args.files) + [args.initial] * isinstance(args.initial, Path)
    if any(path.resolve() == Path(args.output).resolve() for path in inputs):
        raise ArgumentError(
            f"{args.output} is also the input, which would be lost. Choose another name."
        )


def _table(args: argparse.Namespace, initial: Any = None) -> xr.Dataset:
    """Read the table that the command names: with `read_table`, or with `load` for .nc files."""
    options = {name: getattr(args, name) for name in READING if getattr(args, name) is not None}
    options |= {} if initial in (None, "table") else {"initial": initial}
    paths = files.expand(args.files)
    if not any(map(_is_netcdf, paths)):
        return read.read_table(paths if len(paths) > 1 else paths[0], **options)
    if unused := [flag(name) for name in options if name not in ("dim", "max_bytes")]:
        raise ArgumentError(
            f"{', '.join(unused)} cannot be used on a .nc file, which holds a finished table."
        )
    tables = {path.stem: _archived(path, args.max_bytes) for path in paths}
    if len(tables) < len(paths):
        raise ArgumentError("The files' names label them, so they must differ. Rename one.")
    return combine(tables, dim=args.dim or "file") if len(paths) > 1 else tables[paths[0].stem]


def _archived(path: Path, max_bytes: float | None) -> xr.Dataset:
    """The one table in a .nc file. A large file is loaded lazily if dask is installed."""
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
    """Run ``msxr expectancy``, and return the text to print. `announce` names each step."""
    ds = _table(args)
    initial = args.initial
    if isinstance(initial, Path):
        initial = initial_for_table(initial, ds, args.labels or {})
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
    """Run ``msxr check``, and return the text to print. `announce` names each step."""
    ds = _table(args, args.initial)
    announce("checking")
    return report.description(validate(ds))


def _convert(args: argparse.Namespace, announce: Announce) -> str:
    """Run ``msxr convert``, and return the text to print. `announce` names each step."""
    return _write(validate(_table(args, args.initial)), args.output, announce, args.to)


def _write(
    obj: xr.Dataset | xr.DataArray, path: str, announce: Announce, layout: Any = "long"
) -> str:
    """Write a table or a result in the form that the file's name asks for; return a report."""
    announce("writing")
    if _is_netcdf(path):
        save(obj, path)
    else:
        write.write_table(obj, path, layout=layout)
    return f"Wrote {path}: " + " x ".join(f"{size:,} {dim}" for dim, size in obj.sizes.items())


_COMMANDS = {"expectancy": _expectancy, "check": _check, "convert": _convert}
