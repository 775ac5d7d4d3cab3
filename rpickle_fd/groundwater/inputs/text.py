"""Reads files as people save them, and normalizes the text in them."""

import hashlib
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import charset_normalizer

from rpickle_fd import InputError

#: The encodings that a file may have unless the user names another. Latin-1 takes the five bytes that are undefined in
#: Windows-1252.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


@contextmanager
def file_errors(path: Path) -> Iterator[None]:
    """Require that ``path`` is a file, and report an error of the system in reading it as an error of the input."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: " + ("this is not a file" if path.exists() else "no such file"))
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None


def read_bytes(path: Path, megabytes: int) -> bytes:
    """Return the content of a file, unless it has over that many ``megabytes``."""
    with file_errors(path):
        if (size := path.stat().st_size) > megabytes * 10**6:
            raise InputError(f"{path}: the file has {size / 1e6:.0f} MB, over the limit of {megabytes} MB")
        return path.read_bytes()


def decode_text(path: Path, content: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """Return a file's text with plain line ends, and whether it was read as Windows-1252 for want of an ``encoding``.

    A byte-order mark overrides the ``encoding``.
    """
    # A few names among numbers are no sample of a language, and judging by them picks wrong code pages. With a sample
    # of one byte, the first of the encodings in which the whole file is valid wins.
    match = charset_normalizer.from_bytes(content, 1, 1, math.inf, ENCODINGS, preemptive_behaviour=False).best()
    assert match is not None  # Any bytes are valid Latin-1.
    try:
        text = content.decode(encoding) if encoding and not match.bom else str(match)
    except LookupError:
        raise InputError(f"{path}: unknown encoding '{encoding}'") from None
    except UnicodeError as error:
        raise InputError(f"{path}: the file is not valid {encoding}: {error}") from None
    text = re.sub("\r{0,2}\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            f"{path}: this is not a text file, or it is UTF-16 that is damaged or has no byte-order mark. Save it as "
            'UTF-8, or name the encoding of a table of wells, as in encoding = "utf-16-le"'
        )
    return text, not encoding and not match.encoding.startswith("utf")


def file_checksum(path: Path) -> str:
    """Return the SHA-256 of a file."""
    with file_errors(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fold_name(name: str) -> str:
    """Return the form in which names are compared: without regard to case, padding, or how accents are encoded."""
    return unicodedata.normalize("NFKC", name).strip().lower()


def clean_cell(cell: str) -> str:
    """Return the text of a cell without padding or invisible spaces, and with its accents composed."""
    return unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\u00a0", " ").strip()


def printable(text: str) -> str:
    """Return the text with a space for each control character, and U+FFFD for what XML or UTF-8 cannot hold."""
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "\ufffd", re.sub("[\x00-\x1f\x7f]", " ", text))
