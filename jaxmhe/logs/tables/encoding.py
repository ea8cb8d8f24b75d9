"""Telling a text's encoding from its first bytes."""

import codecs
import re

LEGACY_ENCODING = "cp1252"  # assumed for text that is not valid UTF-8
_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_SAMPLE_SIZE = 4096  # bytes


def find_encoding(start: bytes, declared: str | None) -> str:
    """Find the encoding of text that starts with these bytes, and refuse binary content.

    A byte-order mark overrules the `declared` encoding.
    """
    marked = next((encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    encoding = codecs.lookup(marked or declared or _guess_encoding(start)).name
    if encoding in ("utf-16", "utf-32"):  # with no mark, the first character shows the byte order
        encoding += "-be" if start.startswith(b"\0") else "-le"
    sample = start[:_SAMPLE_SIZE].decode(encoding, "replace").rstrip("\0")
    if not sample or len(_CONTROL_CHARACTER.findall(sample)) > len(sample) / 50:
        raise ValueError(
            "The file is binary, not text, .xlsx, .mat or Parquet. Export it as CSV, or set --encoding if it is text."
        )
    return encoding


def is_utf8(start: bytes) -> bool:
    """Whether bytes, which may end inside a character, are valid UTF-8."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return False
    return True


def _guess_encoding(start: bytes) -> str:
    even_bytes = start[0:_SAMPLE_SIZE:2]
    odd_bytes = start[1:_SAMPLE_SIZE:2]
    if _is_ascii_in_utf16(high=odd_bytes, low=even_bytes):
        return "utf-16-le"
    if _is_ascii_in_utf16(high=even_bytes, low=odd_bytes):
        return "utf-16-be"
    return "utf-8" if is_utf8(start) else LEGACY_ENCODING


def _is_ascii_in_utf16(high: bytes, low: bytes) -> bool:
    """Whether most of the characters' high bytes are zero, and few of their low ones."""
    return high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 10
