"""Text: a file as people save it, within a limit on its size, and the pieces of messages."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rpickle_fd.runtime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def file_errors(path: Path) -> Iterator[None]:
    """Requires the file, and names it in the errors of the system."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: " + ("this is not a file" if path.exists() else "no such file"))
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None


def read_bytes(path: Path, megabytes: int) -> bytes:
    with file_errors(path):
        if (size := path.stat().st_size) > megabytes * 10**6:
            raise InputError(f"{path}: the file has {size / 1e6:.0f} MB, over the limit of {megabytes} MB")
        return path.read_bytes()


def decode_text(path: Path, content: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, with plain line ends; and whether its encoding had to be guessed, as Windows-1252."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and content[:400].count(0) > min(len(content), 400) // 4:
        marked = "utf-16-le" if content[1:400:2].count(0) > content[0:400:2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: unknown encoding '{encoding}'") from None
    except UnicodeError as error:
        if marked or encoding:
            raise InputError(f"{path}: the file is not valid {marked or encoding}: {error}") from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text, guessed


def fold_name(name: str) -> str:
    """The form in which names are compared: without regard to case, padding, or how accents are encoded."""
    return unicodedata.normalize("NFKC", name).strip().lower()


def clean_cell(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\u00a0", " ").strip()


def printable(text: str) -> str:
    """The text with a space for each control character, and U+FFFD for whatever else XML or UTF-8 cannot hold."""
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "\ufffd", re.sub("[\x00-\x1f\x7f]", " ", text))
