"""The one place where a user's bytes become text."""

import codecs
import contextlib
import logging
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from primex import limits
from primex.errors import InputError
from primex.inputs.text.binary import (
    GZIP,
    CutShort,
    check_rows,
    check_unpacked,
    first_bytes,
    head_of,
    unpacked,
)

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LONGEST_LINE = limits.SETUP_FILE_BYTES


def read_text(path: Path, limit: int) -> str:
    """A whole file, with plain newlines, and one at its end."""
    text = "".join(read_lines(path, limit))
    return text if text[-1:] in ("", "\n") else text + "\n"


def plain_xml(text: str) -> str:
    """Decoded XML, fit for a parser: a declared encoding no longer holds, and entities may grow unbounded."""
    if "<!ENTITY" in text:
        raise ValueError("XML entities are not read")
    return re.sub(r"\A<\?xml[^>]*\?>", "", text.strip())


def source_name(path: Path | None) -> str:
    return "standard input" if path is None else str(path)


def read_lines(path: Path | None, limit: int) -> Iterator[str]:
    """The lines of a file, or of standard input as they arrive (`path` None). The last may lack its newline.

    A file that shows that it was cut short gives its whole lines, and then `CutShort`.
    """
    source = source_name(path)
    pending = ""
    after_return = False
    padded = False
    if path:
        _measure(path, limit)
    chunks = unpacked(read_chunks(path, limit), source)
    for text in _decoded(_limited(chunks, path, limit) if path else chunks, source):
        text, zero, rest = ("", "\0", text) if padded else text.partition("\0")
        padded = bool(zero)
        if rest.strip("\0"):
            raise InputError(
                f"{source}: this is not a text file, or it is damaged: it has zero bytes before its end. "
                "Remove them, or save it as UTF-8 text."
            )
        if text:
            fresh = text.removeprefix("\n") if after_return else text
            after_return = text.endswith("\r")
            *lines, pending = (pending + fresh.replace("\r\n", "\n").replace("\r", "\n")).split("\n")
            yield from (line + "\n" for line in lines)
        if len(pending) > _LONGEST_LINE:
            raise InputError(
                f"{source}: a line is longer than {_LONGEST_LINE:,} characters. Is this a table?"
            )
    if padded:
        raise CutShort(source, "it ends in zero bytes, as after a loss of power")
    if pending := pending.rstrip("\x1a"):
        yield pending


def _measure(path: Path, limit: int) -> None:
    """Refuse a file that is too large at the speed of unpacking, which is far above that of reading."""
    if not (head := head_of(path)):
        return
    packed = path.stat().st_size
    size = 0
    rows = 0
    if head.startswith(GZIP) or packed > limits.LOG_ROWS:
        with contextlib.suppress(CutShort):
            for chunk in unpacked(read_chunks(path, limit), str(path)):
                _check_size(size := size + len(chunk), path, limit)
                check_unpacked(str(path), size, packed)
                check_rows(str(path), rows := rows + max(chunk.count(b"\n"), chunk.count(b"\r")))


def _check_size(size: int, path: Path, limit: int) -> None:
    if size > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20:,} MB. Split or shorten it.")


def _limited(chunks: Iterator[bytes], path: Path, limit: int) -> Iterator[bytes]:
    total = 0
    for chunk in chunks:
        _check_size(total := total + len(chunk), path, limit)
        yield chunk


def read_chunks(path: Path | None, limit: int = limits.LOG_FILE_BYTES) -> Iterator[bytes]:
    if path is None and sys.stdin is None:
        raise InputError("standard input is closed. Pipe the readings in, or name a file.")
    try:
        # Unbuffered: a read returns what has arrived, and holds no lock when the program ends.
        with open(sys.stdin.fileno() if path is None else path, "rb", 0, closefd=path is not None) as file:
            if path:
                _check_size(path.stat().st_size, path, limit)
            # One buffer serves all reads. A new one that is shrunk to each short line would riddle the heap,
            # and a node would grow by 300 bytes a line.
            buffer = memoryview(bytearray(2**20))
            while size := file.readinto(buffer):
                yield bytes(buffer[:size])
    except IsADirectoryError:
        raise InputError(f"{source_name(path)}: cannot read it: it is a folder. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"{source_name(path)}: cannot read it: {error.strerror}. Check the path.") from None


def _decoded(chunks: Iterator[bytes], source: str) -> Iterator[str]:
    head = first_bytes(chunks)
    encoding = encoding_of(head)
    decoder = codecs.getincrementaldecoder(encoding)()
    chunk = head
    first = True
    while True:
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeError:
            if encoding != "utf-8":
                raise InputError(
                    f"{source}: damaged {encoding.upper()} text. Save it again as UTF-8."
                ) from None
            log.warning(
                "%s is not UTF-8, so it was read as Windows-1252. If names look wrong, save it as UTF-8.",
                source,
            )
            held = decoder.getstate()[0]
            decoder = codecs.getincrementaldecoder("cp1252")("replace")
            text = decoder.decode(held + chunk)
        yield text.lstrip("\ufeff") if first else text
        if not chunk:
            return
        chunk = next(chunks, b"")
        first = False


def encoding_of(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero bytes of its first two characters.
    if head[1:4:2] == b"\0\0" and head[0]:
        return "utf-16-le"
    return "utf-16-be" if head[0:4:2] == b"\0\0" and head[1] else "utf-8"
