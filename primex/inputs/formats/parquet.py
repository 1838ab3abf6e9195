"""Parquet files, whose columns may be nested."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from primex.inputs.formats.source import Request, reading
from primex.inputs.text.binary import check_rows, check_unpacked
from primex.inputs.text.flattening import Record
from primex.inputs.text.keyed_rows import RecordSource

_INDEX = "__index_level_0__"
"""What pandas calls an index that has no name."""
_BATCH_ROWS = 1024
_BATCH_BYTES = 2**28
_SHORTEST_CELL = 2
"""In bytes: a digit and a comma. A run of equal values takes almost none in the file."""


class Parquet(RecordSource):
    unit = "row"
    added_keys = (_INDEX,)

    def __init__(self, path: Path, request: Request) -> None:
        super().__init__(str(path), live=False)
        self._path = path

    def __iter__(self) -> Iterator[Record]:
        packed = self._path.stat().st_size
        unpacked = 0
        with reading(self.source, "Parquet", "Restore the file."), pq.ParquetFile(self._path) as file:
            schema = pa.schema([field.with_type(_printable(field.type)) for field in file.schema_arrow])
            names = self._names(file.schema_arrow)
            for batch in file.iter_batches(self._batch_rows(file.metadata, packed), use_threads=False):
                check_unpacked(self.source, unpacked := unpacked + batch.nbytes // 8, packed)
                for record in pa.table(batch).cast(schema).rename_columns(names).to_pylist():
                    self.number += 1
                    yield record

    def _names(self, schema: Any) -> list[str]:
        """As in a DataFrame, an index of times is the time."""
        names: list[str] = schema.names
        if len(set(names)) < len(names):
            self.fail("two columns have one name. Rename one.")
        if _INDEX in names and "time" not in names and pa.types.is_temporal(schema.field(_INDEX).type):
            names[names.index(_INDEX)] = "time"
        return names

    def _batch_rows(self, metadata: Any, packed: int) -> int:
        """Refuses a file that says that it is too large. Every row may repeat a dictionary's longest text."""
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
        check_rows(self.source, metadata.num_rows)
        size = sum(max(each.total_uncompressed_size, _SHORTEST_CELL * each.num_values) for each in chunks)
        check_unpacked(self.source, size, packed)
        texts = [each.total_uncompressed_size for each in chunks if each.physical_type == "BYTE_ARRAY"]
        return max(1, min(_BATCH_ROWS, _BATCH_BYTES // max([1, *texts])))


def _printable(kind: Any) -> Any:
    """As text, a time keeps its nanoseconds, and a float32 has only the digits that were meant."""
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind) or pa.types.is_float32(kind):
        return pa.string()
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_printable(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.large_list(_printable(kind.value_type))
    return kind
