"""Two programs' own texts, rewritten as plain tables: the Society of Actuaries' and IMaCh's."""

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
_LOOK = 50_000  # bytes
_NOT_DYING = re.compile(r"(?i)scale|improvement|factor|claim|terminat|laps|incidence|recover")


def as_plain_tables(text: bytes) -> list[bytes]:
    """The tables in a text; the text itself unless it is one of these exports."""
    if found := _SOA.search(text, 0, _LOOK):
        return _soa(text.decode(), found[1].decode())
    return [_imach(text.decode()) if _IMACH.search(text, 0, _LOOK) else text]


def refuse_soa_xml(text: bytes) -> None:
    """Explain that the Society of Actuaries' XML format is not read, if the text is in it."""
    if re.search(rb"<(\w+:)?XTbML\b", text[:2000]):
        raise FileError(
            "This is the Society of Actuaries' XML format (XTbML), which msxr does not read. It "
            "does read their CSV export: download the same table from mort.soa.org as CSV."
        )


def _imach(text: str) -> bytes:
    """Standard errors get columns of their own, and so do the covariates named between blocks."""
    lines, covariates = text.split("\n"), dict[str, str]()
    keys = list(dict.fromkeys(re.findall(r"\b(V\d+)=", text)))
    named = False
    for i, line in enumerate(lines):
        if _IMACH.match(line.encode()):
            moves = [
                name for move in re.findall(r"p\d+-\d+", line) for name in (move, f"se {move}")
            ]
            lines[i], named = "" if named else "\t".join([*keys, "Age", *moves]), True
        elif line.lstrip().startswith("#"):
            covariates |= dict(re.findall(r"\b(V\d+)= ?(\S+)", line))
            lines[i] = "" if named else line
        elif named and line.strip():
            row = re.sub("[()]", " ", line).split()
            lines[i] = "\t".join([*(covariates.get(key, "") for key in keys), *row])
    return "\n".join(lines).encode()


@dataclass
class _Table:
    """One of the tables in an export from mort.soa.org."""

    about: dict[str, list[str]] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)

    @property
    def select(self) -> bool:
        """Whether the columns are durations since issue."""
        axes = self.about.get("AxisName") or self.about.get("id", [])
        return "duration" in "".join(axes[1:]).casefold() or (not axes and len(self.columns) > 1)

    @property
    def names(self) -> list[str]:
        """The columns as the layouts know them."""
        if self.select:
            return [f"q[x]+{k}" for k in range(len(self.columns))]
        return ["qx"] if len(self.columns) == 1 else [f"qx {label}" for label in self.columns]


def _soa(text: str, separator: str) -> list[bytes]:
    """A select table and the ultimate one that follows it become one."""
    tables = [_Table()]
    for row in csv.reader(io.StringIO(text), delimiter=separator):
        key, *rest = [cells.clean(cell) for cell in row] or [""]
        if key == "Row\\Column":
            tables += [_Table()] if tables[-1].columns else []
            tables[-1].columns = [cell for cell in rest if cell]
        elif tables[-1].columns and key[:1].isdigit():
            while rest and not rest[-1]:  # Every line is padded with commas to the widest one.
                rest.pop()
            tables[-1].rows.append([key, *rest])
        elif key.endswith(":") or key.startswith("Table #"):
            tables += [_Table()] if tables[-1].columns else []
            tables[-1].about[key.rstrip(":").rpartition("->")[2]] = [cell for cell in rest if cell]
    if _NOT_DYING.search(content := "".join(tables[0].about.get("Content Type", ""))):
        warn(f"The file's content is {content!r}, but its values are read as chances of dying.")
    tables = [table for table in tables if table.columns]
    plain, previous = list[list[_Table]](), None
    for table in tables:
        _check(table)
        if previous and previous.select and len(table.columns) == 1 and not table.select:
            plain[-1].append(table)
        else:
            plain.append([table])
        previous = table
    return [_side_by_side(parts, separator) for parts in plain]


def _check(table: _Table) -> None:
    if (scaling := "".join(table.about.get("Scaling Factor", ""))).strip("0.,"):
        raise FileError(
            f"The table's scaling factor is {scaling}; only 0 is read. Rescale the values to "
            "plain probabilities, and set it to 0."
        )
    axis = (table.about.get("AxisName") or ["Age"])[0]
    if "age" not in axis.casefold():
        raise FileError(f"The table's rows are by {axis!r}, and not by age. Choose another table.")
    ages = {cells.readings(row[0]).get(".") for row in table.rows}
    for key in ("MinScaleValue", "MaxScaleValue"):
        for stated in table.about.get(key, [])[:1]:
            if cells.readings(stated).get(".") not in ages:
                raise FileError(
                    f"The table's {key} is {stated}, but it has no row for that age. If the file "
                    "was cut short, download it again; if you removed rows, correct that line."
                )


def _side_by_side(tables: list[_Table], separator: str) -> bytes:
    """Each table's rows under columns of their own."""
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
