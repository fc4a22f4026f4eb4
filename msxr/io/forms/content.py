"""Reading a file's bytes, unpacking them if they are compressed, and decoding text to UTF-8."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from msxr.errors import ArgumentError, FileError, LimitError
from msxr.io.forms.cells import HIDDEN
from msxr.table.labels import listing, suggestion
from msxr.table.limits import check_memory

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    (b"\x89HDF", b"CDF\x01", b"CDF\x02"): "a netCDF file. Open it with msxr.load",
    (b"%PDF",): "a PDF document. Copy its table into a spreadsheet",
}
_ACCENTED_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*")
_QUOTED = re.compile(rb'(?<![^,\t\n])"(?:[^"]|"")*+"(?![^,\t\n])')
_SAMPLE_BYTES = 200_000  # So much of a text is searched for another script.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)


def read_bytes(path: Path, max_bytes: float | None) -> bytes:
    """A file's content, unpacked. Its first bytes show the compression, whatever its name."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        near = suggestion(path.name, (other.name for other in path.parent.glob("*")))
        raise FileError(f"There is no such file.{near or ' Check the name and folder.'}") from None
    except OSError as error:
        raise FileError(f"Cannot read it: {error.strerror}. Name a readable file.") from None
    try:
        return _unpacked(data, max_bytes)
    except (FileError, LimitError, ArgumentError):
        raise
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise FileError(
            f"The compressed file is damaged or cut short ({error}). Copy it again."
        ) from None


def _unpacked(data: bytes, max_bytes: float | None) -> bytes:
    """The bytes without their gzip, bzip2, xz or zip compression. A workbook is left zipped."""
    packed = io.BytesIO(data)
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(packed) as archive:
            # No member is ever unpacked beyond the size that it declares.
            _check_expansion(
                len(data), sum(member.file_size for member in archive.infolist()), max_bytes
            )
            names = [n for n in archive.namelist() if not re.search("/$|^__MACOSX/", n)]
            if {"[Content_Types].xml", "content.xml"}.intersection(names):
                return data
            if len(names) != 1:
                raise FileError(
                    f"A zip file must hold one table, but this holds {listing(names)}. Unpack "
                    "it; or, if it is a spreadsheet, save it as .xlsx or CSV."
                )
            with archive.open(names[0]) as member:
                return member.read(archive.getinfo(names[0]).file_size)
    opener: Callable[[io.BytesIO], Any]
    if data.startswith(b"\x1f\x8b"):
        opener = gzip.open
    elif data.startswith(b"BZh") and data[4:10] == b"1AY&SY":
        opener = bz2.open
    elif data.startswith(b"\xfd7zXZ\x00"):
        opener = lzma.open
    else:
        return data
    content = io.BytesIO()
    with opener(packed) as stream:
        while chunk := stream.read(1 << 22):
            content.write(chunk)
            _check_expansion(len(data), content.tell(), max_bytes)
    unpacked = content.getvalue()
    return _unpacked(unpacked, max_bytes) if unpacked.startswith(b"PK\x03\x04") else unpacked


def _check_expansion(packed: int, unpacked: int, max_bytes: float | None) -> None:
    """Refuse a file that unpacks to far more than its size, before that fills the memory.

    The default limit is 100 times the packed size, but at least 20 MB and at most 500 MB.
    """
    most = min(max(100 * packed, 20e6), 500e6) if max_bytes is None else max_bytes
    remedy = "If it is the file you expect, unpack it yourself."
    check_memory(unpacked, most, f"Unpacking {packed:,} bytes, or a part of them,", remedy)


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """A text file as UTF-8 with Unix line ends, and without a byte-order mark or null characters.

    Without `encoding`, UTF-8, UTF-16, UTF-32 and Windows-1252 are recognised. A file that is not
    text is refused.
    """
    for magic, what in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise FileError(f"This is {what}.")
    encoding = encoding or _marked_encoding(data)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, TypeError):
            raise ArgumentError(f"encoding={encoding!r} is not known; try 'cp1250'.") from None
        except UnicodeError as error:
            raise FileError(
                f"The text is not valid {encoding} ({error}). Name another with encoding=."
            ) from None
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 4:
        raise FileError(
            "This is not text, nor a workbook or data file of a known kind. Save it as CSV, or "
            "open it yourself and pass the DataFrame."
        )
    if not data.isascii():
        data = _from_windows_1252(data.removeprefix(codecs.BOM_UTF8))
    if b"\r" in data and b'"' in data and re.match(rb"[^\r\n]*\n", data):  # a \r within a cell
        hidden = "\r".translate(HIDDEN).encode()
        data = _QUOTED.sub(lambda cell: cell[0].replace(b"\r", hidden), data)
    for old, new in ((b"\r\r\n", b"\n"), (b"\r\n", b"\n"), (b"\r", b"\n"), (b"\0", b"")):
        if old[:1] in data:
            data = data.replace(old, new)
    return data.removesuffix(b"\x1a")


def _marked_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or a pattern of zero bytes shows it; or None."""
    for mark, encoding in _BOMS.items():
        if data.startswith(mark):
            return encoding
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if (high := data[start:400:2]).count(0) > 0.6 * len(high):
            return encoding
    return None


def _from_windows_1252(data: bytes) -> bytes:
    """Text as UTF-8, with any bytes that are not UTF-8 taken for Windows-1252.

    Any bytes can be decoded in that way, so Cyrillic or East Asian text would silently turn into
    nonsense. If a word looks like such a script, the user is asked for the encoding.
    """
    try:
        data.decode()
        return data
    except UnicodeDecodeError as error:
        start = data.rfind(b"\n", 0, error.start) + 1
    end = data.find(b"\n", start + _SAMPLE_BYTES)
    sample = data[start : end if end > 0 else None]
    for word in filter(_is_other_script, dict.fromkeys(_ACCENTED_WORD.findall(sample))):
        from charset_normalizer import from_bytes

        guess = from_bytes(sample[:_SAMPLE_BYTES]).best()
        line = data.count(b"\n", 0, data.find(word, start)) + 1
        raise FileError(
            f"The text in line {line} is neither UTF-8 nor Windows-1252. Name its encoding, "
            f"perhaps encoding={guess.encoding if guess else 'cp1251'!r}; others are 'gbk', "
            "'cp932' (Japanese), 'cp949' (Korean), 'cp1251' (Cyrillic) and 'cp1252' itself."
        )
    if data.decode(errors="ignore").isascii():
        return data.decode("cp1252", "replace").encode()
    return _ACCENTED_WORD.sub(lambda word: _decoded_word(word[0]).encode(), data)  # both encodings


def _decoded_word(word: bytes) -> str:
    """One word, decoded as UTF-8 if that is possible and as Windows-1252 if not."""
    try:
        return word.decode()
    except UnicodeError:
        return word.decode("cp1252", "replace")


def _is_other_script(word: bytes) -> bool:
    """Whether a word is not UTF-8, and has too many accented letters to be Western European."""
    if (text := _decoded_word(word)).encode() == word:
        return False
    letters = re.sub("[…†‡\u2018\u2019“”\u2013—\xa0«»]", "", text)
    high = sum(not letter.isascii() for letter in letters)
    return "\ufffd" in text or high == len(letters) > 1 or high > max(2, 0.6 * len(letters))
