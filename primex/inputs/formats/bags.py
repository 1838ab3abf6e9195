"""ROS 1 bags, and ROS 2 bags in SQLite or MCAP, as one file or as a folder."""

import bz2
import contextlib
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lz4.frame
from rosbags import rosbag1
from rosbags.interfaces import Connection
from rosbags.rosbag2 import storage_mcap, storage_sqlite3
from rosbags.typesys import TypesysError

from primex.errors import InputError, listed, quoted
from primex.inputs.formats.ros_messages import MessageType
from primex.inputs.formats.source import Request, chosen, reading
from primex.inputs.text.binary import BAG_SUFFIXES, MCAP, ROS1, ZSTD, check_rows, check_unpacked
from primex.inputs.text.cells import format_time
from primex.inputs.text.flattening import Record
from primex.inputs.text.keyed_rows import RecordSource

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_UNPACKERS: dict[str, Callable[[], Any]] = {
    "bz2": bz2.BZ2Decompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
}
_LARGEST_CHUNK = 2**28
"""Recorders write chunks of about a megabyte, or of one image."""
_LARGEST_MESSAGE = 2**22
"""A list of detections is far smaller. It bounds the rows that one message can give."""
_FIELDS_SHOWN = 60
_REMEDY = "If its recorder was cut off, mend it with `rosbag reindex` or `mcap recover`. Or export it as CSV."


class Bag(RecordSource):
    """A record is a message, with its `topic`, the `log_time` at which it was stored, and a `time`.

    That is its own field of this name, or else its header's stamp, or else the `log_time`.
    """

    unit = "message"
    added_keys = ("topic", "time", "log_time", "header.seq", "header.stamp.sec", "header.stamp.nanosec")
    has_spare_keys = True

    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(str(path), live=False)
        self._format = request.format
        self._files = (
            sorted(f for f in path.iterdir() if f.suffix in BAG_SUFFIXES) if path.is_dir() else [path]
        )
        self._packed = sum(file.stat().st_size for file in self._files)
        self._unpacked = 0
        self._types: dict[tuple[str, str], MessageType | None] = {}

    def __iter__(self) -> Iterator[Record]:
        with contextlib.ExitStack() as stack:
            with self._reading():
                readers = [self._opened(file, stack) for file in self._files]
                topics = self._topics(readers)
            for reader in readers:
                own = [each for each in reader.connections if each.topic in topics]
                messages = reader.messages(own) if own else iter(())
                while record := self._next_record(reader, messages):
                    yield record

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """rosbags unpacks a chunk however large it turns out, so it is lent unpackers that stop."""
        ros1 = {name: lambda data, name=name: self._unpack(name, data) for name in ("bz2", "lz4")}
        mcap = {name: lambda data, _, name=name: self._unpack(name, data) for name in ("lz4", "zstd")}
        with (
            reading(self.source, "a ROS bag", _REMEDY),
            _replaced(rosbag1.reader.decompressors, ros1),
            _replaced(storage_mcap.DECOMPRESSORS, mcap),
        ):
            yield

    def _unpack(self, packing: str, data: bytes) -> bytes:
        unpacked: bytes = _UNPACKERS[packing]().decompress(data, _LARGEST_CHUNK)
        self._count(len(unpacked))
        if len(unpacked) == _LARGEST_CHUNK:
            raise InputError(
                f"{self.source}: a chunk unpacks to over {_LARGEST_CHUNK // 2**20} MB. "
                "Store the topic by itself."
            )
        return unpacked

    def _count(self, unpacked: int) -> None:
        self._unpacked += unpacked
        check_unpacked(self.source, self._unpacked, self._packed)

    def _opened(self, file: Path, stack: contextlib.ExitStack) -> Any:
        with file.open("rb") as bytes_in:
            head = bytes_in.read(len(MCAP) + len(ROS1))
        if head.startswith(ZSTD):
            return self._opened(self._unpacked_copy(file, stack), stack)
        kinds: dict[bytes, Any] = {ROS1: rosbag1.Reader, MCAP: storage_mcap.McapReader}
        kind = next(
            (own for mark, own in kinds.items() if head.startswith(mark)), storage_sqlite3.Sqlite3Reader
        )
        reader = kind(file)
        reader.open()
        stack.callback(reader.close)
        return reader

    def _unpacked_copy(self, file: Path, stack: contextlib.ExitStack) -> Path:
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "bag")
        with zstd.open(file) as packed, copy.open("wb") as unpacked:
            while chunk := packed.read(2**20):
                self._count(unpacked.write(chunk))
        return copy

    def _topics(self, readers: list[Any]) -> list[str]:
        counts: Counter[str] = Counter()
        examples = {}
        for reader in readers:
            for connection in reader.connections:
                counts[connection.topic] += connection.msgcount
                examples[connection.topic] = connection, reader
        if not (counts := +counts):
            raise InputError(f"{self.source}: the bag holds no message. Give one with readings.")

        def contents(topic: str) -> str:
            connection, reader = examples[topic]
            own = self._type_of(connection, reader)
            fields = (
                f", with {listed(own.paths, _FIELDS_SHOWN)}"
                if own
                else ", whose fields the bag does not give"
            )
            return f"{counts[topic]:,} messages of {connection.msgtype}{fields}"

        topics = chosen(self.source, "topic", sorted(counts), contents, self._format)
        check_rows(self.source, sum(counts[topic] for topic in topics))
        return topics

    def _type_of(self, connection: Connection, reader: Any) -> MessageType | None:
        key = connection.msgtype, connection.msgdef.data
        if key not in self._types:
            try:
                self._types[key] = MessageType(connection, isinstance(reader, rosbag1.Reader))
            except (KeyError, TypesysError):
                self._types[key] = None
        return self._types[key]

    def _next_record(self, reader: Any, messages: Iterator[tuple[Connection, int, bytes]]) -> Record | None:
        with self._reading():
            if (message := next(messages, None)) is None:
                return None
            connection, stored, data = message
            self.number += 1
            if not isinstance(reader, rosbag1.Reader) and data.startswith(ZSTD):
                data = self._unpack("zstd", data)
            if len(data) > _LARGEST_MESSAGE:
                self.fail(
                    f"it is larger than {_LARGEST_MESSAGE // 2**20} MB, as an image is. "
                    "Choose a topic of readings."
                )
            if (own := self._type_of(connection, reader)) is None:
                self.fail(
                    f"the bag does not say what a {quoted(connection.msgtype)} holds. Convert it to MCAP "
                    "with `ros2 bag convert`, where that type is installed."
                )
            record = own.record(data)
        added = {"topic": connection.topic, "log_time": _seconds(stored)}
        return {"time": _seconds(_stamp(record) or stored), **record, **added}


@contextlib.contextmanager
def _replaced(table: dict[str, Any], entries: dict[str, Any]) -> Iterator[None]:
    before = table.copy()
    table.update(entries)
    try:
        yield
    finally:
        table.update(before)


def _stamp(record: Any) -> int:
    """0 if there is none, or if the publisher has not set it."""
    try:
        stamp = record["header"]["stamp"]
        return int(stamp["sec"]) * 10**9 + int(stamp["nanosec"])
    except (LookupError, TypeError, ValueError):
        return 0


def _seconds(nanoseconds: int) -> str:
    """With its unit, so that a --time-unit for other files leaves it alone."""
    return f"{format_time(nanoseconds)} s"
