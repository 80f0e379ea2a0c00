"""Text files as people save them."""

import codecs
from pathlib import Path

from dgnn.support.files import require_file

# UTF-32's marks begin as UTF-16's do, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _wide_encoding(data: bytes) -> str | None:
    """By its byte-order mark, or else by the zero byte that UTF-16 gives every Latin letter and digit."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    return None


def is_unicode(data: bytes) -> bool:
    return _wide_encoding(data) is not None or data.decode("utf-8", errors="ignore").encode() == data


def decode(data: bytes) -> str:
    """With plain line ends. What is not Unicode is taken as Windows-1252: code pages agree on digits and keywords."""
    encoding = _wide_encoding(data) or ("utf-8" if is_unicode(data) else "cp1252")
    text = data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    require_file(path)
    return decode(path.read_bytes())
