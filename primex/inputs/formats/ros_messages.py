"""ROS messages as records, from the definitions that a bag brings along."""

from typing import Any

import numpy as np
from rosbags.interfaces import Connection, MessageDefinitionFormat, Nodetype
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from primex.inputs.text.flattening import Record

_IDL_SEPARATOR = "=" * 80 + "\nIDL: "
_MOST_FIELDS = 100_000
"""With fixed arrays of messages written out, as rosbags does for its decoder."""

_Field = Any
"""As rosbags describes one: its kind, and its basic type, its message type, or its element and length."""


class MessageType:
    """rosbags runs code that it generates from a definition.

    So it is given only the definition's structure, under names that are made here. No text of a bag's
    reaches that code.
    """

    def __init__(self, connection: Connection, is_ros1: bool) -> None:
        """Raises KeyError for a type that the bag does not define, and that is none of ROS's own."""
        self._type = connection.msgtype
        known = get_typestore(Stores.LATEST).fielddefs | _definitions(connection)
        self._fields = {name: fields for name, (_, fields) in known.items()}
        self._stand_ins: dict[str, str] = {}
        self._structures: dict[str, Any] = {}
        self._count = 0
        self.paths = self._paths_in((Nodetype.NAME, self._type), "", 1)
        """Those of its values, with [] after each list."""
        store = get_typestore(Stores.EMPTY)
        self._root = self._stand_in(self._type)
        store.register(self._structures)
        self._decode = store.deserialize_ros1 if is_ros1 else store.deserialize_cdr

    def record(self, data: bytes) -> Record:
        record: Record = self._value(self._decode(data, self._root), (Nodetype.NAME, self._type))
        return record

    def _value(self, value: Any, field: _Field) -> Any:
        kind, detail = field
        if kind == Nodetype.NAME:
            pairs = zip(self._fields[detail], vars(value).values(), strict=False)
            return {name: self._value(inner, own) for (name, own), inner in pairs}
        if kind == Nodetype.BASE:
            # As a float32 it prints as the device meant it: 3.23, and not 3.2300000190734863.
            return np.float32(value) if detail[0] == "float32" else value
        return value if isinstance(value, np.ndarray) else [self._value(each, detail[0]) for each in value]

    def _paths_in(self, field: _Field, path: str, copies: int) -> list[str]:
        kind, detail = field
        self._count += copies
        if self._count > _MOST_FIELDS:
            raise ValueError(f"a message has over {_MOST_FIELDS:,} fields")
        if kind == Nodetype.BASE:
            return [path]
        if kind == Nodetype.NAME:
            prefix = path and f"{path}."
            fields = self._fields[detail]
            return [own for name, inner in fields for own in self._paths_in(inner, prefix + name, copies)]
        element, length = detail
        is_numeric = element[0] == Nodetype.BASE and "string" not in element[1][0]
        is_written_out = kind == Nodetype.ARRAY and not is_numeric
        return self._paths_in(element, f"{path}[]", copies * max(length, 1) if is_written_out else copies)

    def _stand_in(self, name: str) -> str:
        if name not in self._stand_ins:
            self._stand_ins[name] = own = f"primex/msg/Type{len(self._stand_ins)}"
            fields = [
                (f"field{k}", self._structure(field)) for k, (_, field) in enumerate(self._fields[name])
            ]
            self._structures[own] = [], fields
        return self._stand_ins[name]

    def _structure(self, field: _Field) -> _Field:
        kind, detail = field
        if kind == Nodetype.NAME:
            return kind, self._stand_in(detail)
        if kind == Nodetype.BASE:
            return kind, (detail[0], int(detail[1]))  # The parser has taken the type from a fixed list.
        return kind, (self._structure(detail[0]), int(detail[1]))


def _definitions(connection: Connection) -> dict[str, Any]:
    text = connection.msgdef.data
    if connection.msgdef.format == MessageDefinitionFormat.MSG:
        return get_types_from_msg(text, connection.msgtype)
    if connection.msgdef.format != MessageDefinitionFormat.IDL:
        return {}
    files = [part.partition("\n")[2] for part in text.split(_IDL_SEPARATOR)[1:]] or [text]
    return {name: own for file in files for name, own in get_types_from_idl(file).items()}
