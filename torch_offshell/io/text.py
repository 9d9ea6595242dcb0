"""Reading text as editors and spreadsheets save it."""

import codecs
import logging
from pathlib import Path

from torch_offshell.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_text(path: Path) -> str:
    """Return a file's text, whatever its Unicode encoding, with every line ending in a newline."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for text.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x1f\x8b")):
        raise InputError(
            f"{path} is not a text file. Save a workbook as CSV, and give a slice file to --data."
        )
    encoding = next((name for marks, name in _MARKS if raw.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:64].rstrip(b"\0"):
        encoding = "utf-16-be" if raw[0:64:2].count(0) > raw[1:64:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is not a text file, or is cut short.") from None
        logging.getLogger("torch_offshell").warning(
            "%s is not UTF-8, so it is read as Windows-1252. Check its accented letters.", path
        )
        text = raw.decode("cp1252", errors="replace")
    lines = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return lines.replace("\r", "\n")
