"""Rewriting two special text formats as plain tables, which are then read like any other.

The Society of Actuaries (SOA) exports its tables as CSV blocks, each under lines that describe it.
IMaCh writes transition probabilities with standard errors in brackets, in a block for each
combination of covariates.
"""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass, field

from msxr.errors import FileError, warn
from msxr.io.forms import cells
from msxr.io.forms.lines import as_csv

_SOA = re.compile(rb'(?m)^[ "]*Row\\Column[ "]*([,;\t])')
_IMACH = re.compile(rb"(?m)^#[ \t]*Age[ \t]+p\d+-\d+[ \t]*\(SE\)")
_SEARCHED_BYTES = 50_000
_NOT_DYING = re.compile(r"(?i)scale|improvement|factor|claim|terminat|laps|incidence|recover")


def as_plain_tables(text: bytes) -> list[bytes]:
    """The tables in an export of the SOA or of IMaCh. Any other text is returned as it is."""
    if found := _SOA.search(text, 0, _SEARCHED_BYTES):
        return _soa_as_tables(text.decode(), found[1].decode())
    return [_imach_as_table(text.decode()) if _IMACH.search(text, 0, _SEARCHED_BYTES) else text]


def refuse_soa_xml(text: bytes) -> None:
    """Explain that the Society of Actuaries' XML format is not read, if the text is in it."""
    if re.search(rb"<(\w+:)?XTbML\b", text[:2000]):
        raise FileError(
            "This is the Society of Actuaries' XML format (XTbML), which msxr does not read. It "
            "does read their CSV export: download the same table from mort.soa.org as CSV."
        )


def _imach_as_table(text: str) -> bytes:
    """IMaCh's probabilities as tab-separated text, with the same line numbers.

    The standard errors get columns of their own. So do the covariates, such as "V1=0", which IMaCh
    names in comments between its blocks.
    """
    lines, covariates = text.split("\n"), dict[str, str]()
    keys = list(dict.fromkeys(re.findall(r"\b(V\d+)=", text)))
    named = False
    for i, line in enumerate(lines):
        if _IMACH.match(line.encode()):
            transitions = [
                name
                for transition in re.findall(r"p\d+-\d+", line)
                for name in (transition, f"se {transition}")
            ]
            lines[i], named = "" if named else "\t".join([*keys, "Age", *transitions]), True
        elif line.lstrip().startswith("#"):
            covariates |= dict(re.findall(r"\b(V\d+)= ?(\S+)", line))
            lines[i] = "" if named else line
        elif named and line.strip():
            row = re.sub("[()]", " ", line).split()
            lines[i] = "\t".join([*(covariates.get(key, "") for key in keys), *row])
    return "\n".join(lines).encode()


@dataclass
class _SoaTable:
    """One table in an SOA export: the lines that describe it, its column labels and its rows."""

    about: dict[str, list[str]] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)

    @property
    def select(self) -> bool:
        """Whether this is a select table, whose columns are the years since issue."""
        axes = self.about.get("AxisName") or self.about.get("id", [])
        return "duration" in "".join(axes[1:]).casefold() or (not axes and len(self.columns) > 1)

    @property
    def names(self) -> list[str]:
        """Column names that msxr's layouts recognise, such as "q[x]+1" or "qx"."""
        if self.select:
            return [f"q[x]+{k}" for k in range(len(self.columns))]
        return ["qx"] if len(self.columns) == 1 else [f"qx {label}" for label in self.columns]


def _soa_as_tables(text: str, separator: str) -> list[bytes]:
    """The tables in an SOA export. A select table is joined with the ultimate table after it."""
    tables = [_SoaTable()]
    for row in csv.reader(io.StringIO(text), delimiter=separator):
        key, *rest = [cells.clean(cell) for cell in row] or [""]
        if key == "Row\\Column":
            tables += [_SoaTable()] if tables[-1].columns else []
            tables[-1].columns = [cell for cell in rest if cell]
        elif tables[-1].columns and key[:1].isdigit():
            while rest and not rest[-1]:  # Every line is padded with commas to the widest one.
                rest.pop()
            tables[-1].rows.append([key, *rest])
        elif key.endswith(":") or key.startswith("Table #"):
            tables += [_SoaTable()] if tables[-1].columns else []
            tables[-1].about[key.rstrip(":").rpartition("->")[2]] = [cell for cell in rest if cell]
    if _NOT_DYING.search(content := "".join(tables[0].about.get("Content Type", ""))):
        warn(
            f"The file's content is {content!r}, but its values are read as probabilities of dying."
        )
    tables = [table for table in tables if table.columns]
    plain, previous = list[list[_SoaTable]](), None
    for table in tables:
        _check_soa_table(table)
        if previous and previous.select and len(table.columns) == 1 and not table.select:
            plain[-1].append(table)
        else:
            plain.append([table])
        previous = table
    return [_side_by_side(parts, separator) for parts in plain]


def _check_soa_table(table: _SoaTable) -> None:
    """Refuse an SOA table that is scaled, is not by age, or lacks the ages that it announces."""
    scaling = (table.about.get("Scaling Factor") or ["0"])[0]
    if 0 not in cells.number_by_mark(scaling).values():
        raise FileError(
            f"The table's scaling factor is {scaling}; only 0 is read. Rescale the values to "
            "plain probabilities, and set it to 0."
        )
    axis = (table.about.get("AxisName") or ["Age"])[0]
    if "age" not in axis.casefold():
        raise FileError(f"The table's rows are by {axis!r}, and not by age. Choose another table.")
    ages = {cells.number_by_mark(row[0]).get(".") for row in table.rows}
    for key in ("MinScaleValue", "MaxScaleValue"):
        for stated in table.about.get(key, [])[:1]:
            if cells.number_by_mark(stated).get(".") not in ages:
                raise FileError(
                    f"The table's {key} is {stated}, but it has no row for that age. If the file "
                    "was cut short, download it again; if you removed rows, correct that line."
                )


def _side_by_side(tables: list[_SoaTable], separator: str) -> bytes:
    """Write an SOA table, or a select table and its ultimate table, as one delimited text.

    The tables share the column of ages. Each table has its own rows and its own columns of values.
    """
    names = [name for table in tables for name in table.names]
    rows, before = [["age", *names]], 0
    for table in tables:
        for age, *values in table.rows:
            if len(values) > len(table.columns):
                raise FileError(
                    f"The row for age {age} has {len(values)} values, but its table has "
                    f"{len(table.columns)} columns. Correct the row, or download the file again."
                )
            row = [age, *[""] * before, *values]
            rows.append(row + [""] * (len(names) + 1 - len(row)))
        before += len(table.columns)
    return as_csv(rows, separator).encode()
