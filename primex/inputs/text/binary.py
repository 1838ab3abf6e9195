"""Files that are not text: gzip is unpacked, and the others are known by their first bytes."""

import contextlib
import itertools
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from primex import limits
from primex.errors import InputError

GZIP = b"\x1f\x8b"
_GZIP_WBITS = 16 + zlib.MAX_WBITS
"""The 16 makes zlib expect gzip's header and trailer."""
ZSTD = b"\x28\xb5\x2f\xfd"
ROS1 = b"#ROSBAG"
MCAP = b"\x89MCAP"
BAG_SUFFIXES = (".db3", ".mcap", ".zstd")
"""Of the files in the folder of a ROS 2 bag."""
NMEA_SENTENCE = re.compile(r"\s*([$!])[A-Z]{2}[A-Z0-9]{2,6},")

BAG = "a ROS bag"
PARQUET = "a Parquet file"
WORKBOOK = "a workbook or another archive"
_READ_FROM_FILES: dict[bytes | tuple[bytes, ...], str] = {
    (ROS1, MCAP, b"SQLite format 3"): BAG,
    b"PAR1": PARQUET,
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): WORKBOOK,
}
_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    **{
        marks: f"{kind}. That is read only as a table, from a plain file. Unpack it, and give its path."
        for marks, kind in _READ_FROM_FILES.items()
    },
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): 'a MAT file. Export it in MATLAB: writetable(T, "log.csv")',
    b"\x89HDF": "an HDF5 file. Export the table as CSV.",
    b"\x93NUMPY": "a NumPy array. Export it with numpy.savetxt, and name its columns with --header.",
    (b"\xfd7zXZ", ZSTD, b"BZh91AY", b"7z\xbc\xaf"): "an archive, but not gzip. Unpack it.",
}


class CutShort(InputError):
    """The file's end is lost. A log is still good up to there, and any other file is not."""

    def __init__(self, source: str, sign: str) -> None:
        super().__init__(f"{source}: {sign}. Restore the file.")
        self.sign = sign


def head_of(path: Path) -> bytes:
    """Empty for what is no plain file, since a pipe can be read only once."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(16)
    return b""


def binary_format(path: Path) -> str | None:
    """Which of the formats that a library reads it is in."""
    with contextlib.suppress(OSError):
        if path.is_dir() and any(file.suffix in BAG_SUFFIXES for file in path.iterdir()):
            return BAG
    head = head_of(path)
    return next((kind for marks, kind in _READ_FROM_FILES.items() if head.startswith(marks)), None)


def check_unpacked(source: str, unpacked: int, packed: int) -> None:
    if unpacked > max(limits.SETUP_FILE_BYTES, limits.PACKING * packed):
        raise InputError(
            f"{source}: it unpacks to over {limits.PACKING} times its size, which no real log does. "
            "If it is one, save it as plain CSV."
        )


def check_rows(source: str, rows: int) -> None:
    if rows > limits.LOG_ROWS:
        raise InputError(f"{source}: it has over {limits.LOG_ROWS:,} rows. Split or shorten it.")


def first_bytes(chunks: Iterator[bytes]) -> bytes:
    """The first chunk, or as many as it takes to tell an encoding."""
    head = b""
    while len(head) < 4 and (chunk := next(chunks, b"")):
        head += chunk
    return head


def unpacked(chunks: Iterator[bytes], source: str) -> Iterator[bytes]:
    """The bytes that may be text, in chunks that are never empty."""
    head = first_bytes(chunks)
    if head.startswith(GZIP):
        chunks = filter(None, gunzipped(itertools.chain([head], chunks), source))
        head = first_bytes(chunks)
    for mark, what in _FORMATS.items():
        if head.startswith(mark):
            raise InputError(f"{source}: this is {what}")
    if head:
        yield head
        yield from chunks


def gunzipped(chunks: Iterator[bytes], source: str) -> Iterator[bytes]:
    """Unpack gzip data as it arrives.

    The gzip module would wait for a full buffer on a pipe, and would unpack zero padding into false rows.
    """
    member = zlib.decompressobj(_GZIP_WBITS)
    zeros = 0
    try:
        for chunk in chunks:
            data = chunk.rstrip(b"\0")
            held, zeros = (zeros, len(chunk) - len(data)) if data else (0, zeros + len(chunk))
            data = bytes(held) + data
            while data:
                if member.eof:
                    member = zlib.decompressobj(_GZIP_WBITS)
                    data = data.lstrip(b"\0")
                yield member.decompress(data, 2**20)
                data = member.unused_data if member.eof else member.unconsumed_tail
        if not member.eof:
            yield member.decompress(b"")
    except zlib.error:
        raise InputError(f"{source}: the gzip data is damaged. Restore the file.") from None
    # An intact gzip file ends with its length, whose last bytes may be zeros that were held back.
    with contextlib.suppress(zlib.error):
        member.decompress(bytes(min(zeros, 16)))
    if not member.eof:
        raise CutShort(source, "the gzip data stops before its end")
