"""Files that are not text: gzip is unpacked, and the others are named, with the way to export them."""

import contextlib
import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path

from primex.errors import InputError

_GZIP = b"\x1f\x8b"
_ROS2 = "Export the topic as CSV, with PlotJuggler or the rosbags package."
_WORKBOOK = "a workbook, or another archive. Save the sheet as CSV, or unpack the archive."
_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"#ROSBAG": "a ROS 1 bag. Export the topic: rostopic echo -b FILE -p /TOPIC > log.csv",
    b"SQLite format 3": f"an SQLite database, such as a ROS 2 bag (db3). {_ROS2}",
    b"\x89MCAP": f"an MCAP file, such as a ROS 2 bag. {_ROS2}",
    b"PK\x03\x04": _WORKBOOK,
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
    b"PAR1": 'a Parquet file. Export it: pandas.read_parquet(FILE).to_csv("log.csv")',
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): 'a MAT file. Export it in MATLAB: writetable(T, "log.csv")',
    b"\x89HDF": "an HDF5 file. Export the table as CSV.",
    b"\x93NUMPY": "a NumPy array. Export it with numpy.savetxt, and name its columns with --header.",
    (b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh91AY", b"7z\xbc\xaf"): "an archive, but not gzip. Unpack it.",
}


class CutShort(InputError):
    """The file's end is lost. A log is still good up to there, and any other file is not."""

    def __init__(self, source: str, sign: str) -> None:
        super().__init__(f"{source}: {sign}. Restore the file.")
        self.sign = sign


def folder_refusal(path: Path) -> InputError:
    if (path / "metadata.yaml").exists():
        return InputError(f"{path}: this folder is a ROS 2 bag. {_ROS2}")
    return InputError(f"{path}: cannot read it: it is a folder. Name a file in it.")


def first_bytes(chunks: Iterator[bytes]) -> bytes:
    """The first chunk, or as many as it takes to tell an encoding."""
    head = b""
    while len(head) < 4 and (chunk := next(chunks, b"")):
        head += chunk
    return head


def unpacked(chunks: Iterator[bytes], source: str) -> Iterator[bytes]:
    """The bytes that may be text, in chunks that are never empty."""
    head = first_bytes(chunks)
    if head.startswith(_GZIP):
        chunks = filter(None, _gunzipped(itertools.chain([head], chunks), source))
        head = first_bytes(chunks)
    for mark, what in _FORMATS.items():
        if head.startswith(mark):
            raise InputError(f"{source}: this is {what}")
    if head:
        yield head
        yield from chunks


def _gunzipped(chunks: Iterator[bytes], source: str) -> Iterator[bytes]:
    """Unpack gzip data as it arrives.

    The gzip module would wait for a full buffer on a pipe, and would unpack zero padding into false rows.
    """
    member = zlib.decompressobj(wbits=31)
    zeros = 0
    try:
        for chunk in chunks:
            data = chunk.rstrip(b"\0")
            held, zeros = (zeros, len(chunk) - len(data)) if data else (0, zeros + len(chunk))
            data = bytes(held) + data
            while data:
                if member.eof:
                    member = zlib.decompressobj(wbits=31)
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
