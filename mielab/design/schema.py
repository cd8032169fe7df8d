"""What a stored record holds. Stored names are spelt out, so renaming a field changes no file."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import h5py
import numpy as np

from mielab.errors import InputError
from mielab.files.hdf5 import as_text, read_array

Record = TypeVar("Record")


@dataclass(frozen=True)
class Entry:
    """One stored name. `attribute` is the record's own name for it, where that differs.

    An entry that came after version 1 of its format is left out while it is `absent`, so that a file takes
    the lowest version that can hold it. `schema` describes a value that is a record, or a list of them.
    """

    name: str
    attribute: str = ""
    version: int = 1
    absent: Any = None
    schema: "Schema[Any] | None" = None
    store: Callable[[Any], Any] = field(default=lambda value: value)
    convert: Callable[[Any], Any] = field(default=lambda value: value)


class Schema(Generic[Record]):
    """A kind of record and its entries. A plain name stands for an entry of version 1."""

    def __init__(self, build: Callable[..., Record], *entries: str | Entry) -> None:
        self.build = build
        self.entries = tuple(Entry(one) if isinstance(one, str) else one for one in entries)

    def values(self, record: Record) -> dict[str, Any]:
        """The record under its stored names, as arrays and values that JSON can hold."""
        return {entry.name: _stored(entry, value) for entry, value in self._present(record)}

    def added_values(self, record: Record) -> dict[str, Any]:
        """Those of `values` that version 1 of the format does not have."""
        return {
            entry.name: _stored(entry, value) for entry, value in self._present(record) if entry.version > 1
        }

    def version(self, record: Record) -> int:
        """The lowest version of the format that holds this record."""
        present = self._present(record)
        inner = (
            entry.schema.version(one)
            for entry, value in present
            if entry.schema and value is not None
            for one in (value if isinstance(value, tuple) else [value])
        )
        return max([*inner, *(entry.version for entry, _ in present)])

    def record(self, values: Mapping[str, Any], **others: Any) -> Record:
        """The record of stored values. `others` are its fields that are stored elsewhere."""
        entries = {entry.name: entry for entry in self.entries}
        if unknown := values.keys() - entries.keys():
            raise InputError(f"The file holds an unknown entry {min(unknown)!r:.60}. Write it again.")
        fields = {
            entries[name].attribute or name: _restored(entries[name], value) for name, value in values.items()
        }
        return self.build(**fields, **others)

    def write(self, file: h5py.Group, name: str, record: Record) -> None:
        write_group(file, name, self.values(record))

    def read(self, file: h5py.Group, name: str, **others: Any) -> Record:
        return self.record(read_group(file, name), **others)

    def read_optional(self, file: h5py.Group, name: str) -> Record | None:
        return self.read(file, name) if name in file else None

    def _present(self, record: Record) -> list[tuple[Entry, Any]]:
        pairs = ((entry, getattr(record, entry.attribute or entry.name)) for entry in self.entries)
        return [
            (entry, value)
            for entry, value in pairs
            if entry.version == 1 or isinstance(value, np.ndarray) or value != entry.absent
        ]


def write_group(file: h5py.Group, name: str, values: Mapping[str, Any]) -> None:
    """A group with one dataset for each array, and everything else as JSON in its dataset `values`."""
    group = file.create_group(name)
    arrays = {key: value for key, value in values.items() if isinstance(value, np.ndarray)}
    for key, array in arrays.items():
        group.create_dataset(key, data=array, compression="gzip", fletcher32=True, **_packing(array))
    rest = {key: value for key, value in values.items() if key not in arrays}
    # A fixed-length string, since a damaged heap of variable-length ones can hang the HDF5 library.
    group["values"] = np.bytes_(json.dumps(rest, default=lambda number: number.tolist()))


def _packing(array: np.ndarray) -> dict[str, Any]:
    """Voxels of two materials take a fifth of the space in whole slices, with their bytes in order."""
    is_real_grid = array.ndim == 3 and array.size and array.dtype.kind == "f"
    if is_real_grid and np.isin(array, [array.min(), array.max()]).all():
        return {"chunks": (min(len(array), 8), *array.shape[1:]), "compression_opts": 9}
    return {"shuffle": True}


def read_group(file: h5py.Group, name: str) -> dict[str, Any]:
    group = file[name]
    values = json.loads(as_text(read_array(group, "values")))
    return values | {key: read_array(group, key) for key in group if key != "values"}


def _stored(entry: Entry, value: Any) -> Any:
    if value is None:
        return None
    if entry.schema is None:
        return entry.store(value)
    return [*map(entry.schema.values, value)] if isinstance(value, tuple) else entry.schema.values(value)


def _restored(entry: Entry, value: Any) -> Any:
    if value is None:
        return None
    if entry.schema is None:
        return entry.convert(value)
    return tuple(map(entry.schema.record, value)) if isinstance(value, list) else entry.schema.record(value)
