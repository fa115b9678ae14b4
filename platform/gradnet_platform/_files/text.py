"""The one place where files are opened, unpacked and decoded."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gradnet_core import InputError
from gradnet_core._internal import suggestion
from gradnet_platform._files.limits import MAX_BYTES, unpacked_limit

_PACKED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_MARKS = {  # UTF-32 comes first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
# Western text has few accents in a row, no symbols inside its words, and no Shift JIS kana.
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{4}|[\x80-\xff]{6}|[A-Za-z][\xa1-\xac\xb3\xb9-\xbf][a-z]|[\x82\x83].[\x82\x83]"
)
_UTF8_LETTER = re.compile(rb"[\xc3\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
_CHUNK = 2**22


def fault(path: Path, message: str, line: int | None = None) -> InputError:
    """An error that names the file and, where it is known, the line."""
    return InputError(f"{path}{f', line {line}' if line else ''}: {message}")


def read_text(path: str | Path, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    """The text of a file of at most `limit` bytes, with every line ending as a line feed."""
    return decode(read_bytes(Path(path), limit), Path(path), encoding)[0]


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """The bytes of a file, unpacked if it is compressed with gzip, bzip2 or xz."""
    try:
        size = _size(path, limit)
        with path.open("rb") as file:
            start = file.read(16)
        opener = next((how for magic, how in _PACKED.items() if re.match(magic, start)), None)
        data = _unpack(path, opener, unpacked_limit(size, limit)) if opener else path.read_bytes()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise fault(path, f"cannot be read ({reason}). Check it, or fetch it again.") from None
    if not data:
        raise _empty(path)
    return data


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and a note if its encoding had to be guessed."""
    name, note = _marked(data) or encoding or _evident(data), None
    if name is None:
        name = "cp1252"
        note = "The text is not UTF-8, and was read as Windows-1252. Set `encoding` if it is not."
    try:
        if note and (odd := _NOT_WESTERN.search(data)):
            raise UnicodeDecodeError(name, b"", odd.start(), odd.end(), "")
        if note and _UTF8_LETTER.search(data):  # UTF-8 with a stray byte, which this points at
            data.decode("utf-8")
        text = data.decode(name)
    except LookupError:
        raise fault(path, f"no encoding is called {name!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise fault(
            path,
            f"the text is not {'UTF-8 or Windows-1252' if note else name}. Save it as UTF-8 or, "
            "for a data file, set `encoding` to its code page: cp1250, cp1251, shift_jis, gbk, ….",
            data.count(b"\n", 0, getattr(error, "start", 0)) + 1,
        ) from None
    return _tidy(text, path), note


def _size(path: Path, limit: int) -> int:
    if path.is_dir():
        raise fault(path, "this is a folder. Name a file in it.")
    if not path.exists():
        beside = [other.name for other in path.parent.glob("*") if other.is_file()]
        hint = suggestion(path.name, beside)
        raise fault(path, f"no such file. {hint if hint.endswith('?') else 'Check the path.'}")
    if not path.is_file():
        raise fault(path, "this is a device or a pipe. Save its contents to a file first.")
    if (size := path.stat().st_size) > limit:
        raise fault(path, f"the file has {size:,} bytes, and the limit is {limit:,}.")
    return size


def _unpack(path: Path, opener: Callable[..., Any], limit: int) -> bytes:
    with opener(path) as file:
        size = 0
        while chunk := file.read(_CHUNK):  # measure first, so that a bomb is never held
            if (size := size + len(chunk)) > limit:
                raise fault(
                    path,
                    f"it unpacks to more than {limit:,} bytes, the limit for a compressed file of "
                    "its size. If it is real data, unpack it first.",
                )
        file.seek(0)
        return bytes(file.read())


def _marked(data: bytes) -> str | None:
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def _evident(data: bytes) -> str | None:
    """The encoding that the bytes themselves show, if they do."""
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 5 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.isascii() or data.decode("utf-8")
    except UnicodeDecodeError:
        declared = _DECLARED.match(data)
        if declared and not declared[1].lower().startswith(b"utf"):
            return declared[1].decode()
        return "latin-1" if b"\0" in data else None  # binary, which `_tidy` refuses
    return "utf-8"


def _tidy(text: str, path: Path) -> str:
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise fault(path, "a NUL byte shows that this is not text. Export it again as CSV.", line)
    if not text or text.isspace():
        raise _empty(path)
    return text


def _empty(path: Path) -> InputError:
    return fault(path, "the file is empty. Check that it was saved or copied in full.")
