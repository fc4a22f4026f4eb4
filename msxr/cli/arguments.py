"""The options of the command line, and the Python keywords that they stand for.

The small functions here convert the text of one option. argparse calls them, and reports their
errors as bad usage.
"""

from __future__ import annotations

import argparse
import os
import re
from pathlib import Path
from typing import Any

from msxr._version import __version__
from msxr.builders.transitions import METHODS
from msxr.io import read, write


def _items(text: str) -> list[str]:
    """A list that is written with commas, such as "country,sex"."""
    return [item.strip() for item in text.split(",") if item.strip()]


def _pairs(text: str) -> dict[str, str]:
    """A mapping that is written as "a=x,b=y"."""
    pairs = [item.rpartition("=") for item in _items(text)]
    if not pairs or not all(key for key, _, _ in pairs) or len({p[0] for p in pairs}) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be distinct pairs such as a=x,b=y")
    return {key.strip(): value.strip() for key, _, value in pairs}


def _columns(text: str) -> dict[str, Any]:
    """The value of ``--columns``. "qx:male=C" gives a letter for one label of ``--across``."""
    columns: dict[str, Any] = {}
    for key, column in _pairs(re.sub(r"(?<=\d),(?=000)", "", text)).items():
        name, *labels = key.split(":") if re.fullmatch("[A-Za-z]{1,3}", column) else [key]
        if name in columns and not (labels and isinstance(columns[name], dict)):
            raise argparse.ArgumentTypeError(f"{name!r} is given both with and without a label")
        if labels:
            columns.setdefault(name, {})[tuple(labels)] = column
        else:
            columns[name] = column or None
    return columns


def _number(text: str) -> float:
    """A number, with a clear message if the text is none."""
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _ages(text: str) -> list[float]:
    """A list of ages, such as "50,65"."""
    return [_number(item) for item in _items(text)]


def _between(text: str) -> tuple[float | None, ...]:
    """The value of ``--between``: two ages, such as "50,65". An empty side has no bound."""
    bounds = re.split("[,:-]", text)
    if len(bounds) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} must be two ages, as in 50,65 or 65,")
    return tuple(_number(bound) if bound.strip() else None for bound in bounds)


def _timing(text: str) -> Any:
    """The value of ``--timing``: a name, a fraction, or timings by transition, as "a:b=0.25"."""
    if "=" not in text:
        return _number(text) if re.match(r"[-\d.]", text) else text
    moves = {tuple(re.split(r"\s*(?:->|:)\s*", move)): when for move, when in _pairs(text).items()}
    return {tuple(side or None for side in move): _timing(when) for move, when in moves.items()}


def _initial(text: str) -> Any:
    """The value of ``--initial``: the path of a file, shares such as "a=0.9,b=0.1", or a state."""
    if os.path.isfile(text) or re.search(
        r"(?i)\.(csv|tsv|txt|xlsx?|ods|dta|sav|rds|parquet|gz)$", text
    ):
        return Path(text)
    if "=" in text:
        return {state: _number(share) for state, share in _pairs(text).items()}
    return text


READING: dict[str, dict[str, Any]] = {
    "by": {
        "type": _items,
        "action": "extend",
        "metavar": "COLUMNS",
        "help": "group columns, as in country,sex",
    },
    "across": {
        "type": _items,
        "action": "extend",
        "metavar": "NAMES",
        "help": "the group that runs across the columns, as in sex",
    },
    "closure": {
        "choices": ("absorb", "open", "truncate"),
        "help": "what becomes of those who survive the last age",
    },
    "values": {
        "choices": read.VALUES,
        "help": "what the numbers are, if the column names do not say",
    },
    "layout": {"choices": read.LAYOUTS, "metavar": "LAYOUT", "help": ", ".join(read.LAYOUTS)},
    "cells": {"metavar": "RANGE", "help": "read just these cells, as in A8:I108, with --columns"},
    "columns": {
        "type": _columns,
        "metavar": "NAME=COLUMN",
        "help": "as in age=alter,rate=haz; with --cells by letter, as in "
        "age=A,qx:male=C,qx:female=G",
    },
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
    "dim": {"metavar": "NAME", "help": "the dimension that several files or sheets become"},
    "sheet": {"metavar": "NAMES", "help": "the worksheet; several, or '*', make a dimension"},
    "separator": {
        "type": lambda text: {"tab": "\t", "\\t": "\t"}.get(text, text),
        "metavar": "CHARACTER",
        "help": "between columns; 'tab' for tabs",
    },
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark, . or ,"},
    "encoding": {"help": "of a text file, as in cp1250"},
    "max_bytes": {"type": _number, "metavar": "BYTES", "help": "the limit on memory, as in 8e9"},
}


def make_parser() -> argparse.ArgumentParser:
    """The parser for the three commands and their options."""
    parser = argparse.ArgumentParser(prog="msxr", description="Multistate life tables.")
    parser.add_argument("--version", action="version", version=f"msxr {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, about: str) -> argparse.ArgumentParser:
        """Add a command, with the options that all the commands share."""
        sub = commands.add_parser(name, help=about, description=about.capitalize() + ".")
        sub.set_defaults(command=name, output=None)
        sub.add_argument(
            "files", nargs="+", metavar="FILE", help="text, a workbook, a data file or .nc"
        )
        sub.add_argument(
            "--initial",
            type=_initial,
            metavar="SHARES",
            help="the starting distribution: a state, a=0.9,b=0.1, a file, or 'table' for its own",
        )
        sub.add_argument(
            "--progress",
            action=argparse.BooleanOptionalAction,
            help="show progress (by default in a terminal, on long work)",
        )
        reading = sub.add_argument_group("reading the file")
        for option, settings in READING.items():
            reading.add_argument(flag(option), **settings)
        return sub

    sub = command("expectancy", "print or write the years expected in each state")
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
    command("check", "check a table and say how it was read")
    sub = command("convert", "write a table in another form or layout")
    sub.add_argument("output", metavar="OUT", help=".csv, .tsv, .xlsx or .nc")
    sub.add_argument(
        "--to", choices=write.LAYOUTS, default="long", help="the layout written (long)"
    )
    return parser


def flag(option: str) -> str:
    """The command-line option for a Python keyword: "age_marks" becomes "--age-marks"."""
    return "--" + option.replace("_", "-")


def in_flags(message: str) -> str:
    """Rewrite a message's advice for the command line: closure='open' becomes --closure open."""
    options = "|".join([*READING, "initial", "timing", "between"])

    def pairs(match: re.Match[str]) -> str:
        """A mapping as an option: columns={'age': 'x'} becomes --columns age=x."""
        text = (
            re.sub(r"'?: '?", "=", match[2].replace(": None", ": "))
            .replace("', '", ",")
            .replace(", '", ",")
            .replace("'", "")
        )
        return f"{flag(match[1])} " + (f"'{text}'" if re.search(r"[> ()\[]", text) else text)

    def by_label(match: re.Match[str]) -> str:  # 'qx': {'male': 'C'} becomes 'qx:male': 'C'
        """A nested mapping as a flat one, in which 'qx:male' is a key."""
        return re.sub(r"'([^']+)': ", rf"'{match[1]}:\1': ", match[2])

    message = re.sub(r"'(\w+)': \{([^{}]*)\}", by_label, message)
    message = message.replace("initial=True", "--initial table")
    message = re.sub(rf"\b({options})=\{{(.*?)\}}", pairs, message)
    message = re.sub(rf"\b({options})='([\w:]+)'", lambda m: f"{flag(m[1])} {m[2]}", message)
    return re.sub(
        rf"\b({options})=(?=([\w'(\[]?))", lambda m: flag(m[1]) + " " * bool(m[2]), message
    )
