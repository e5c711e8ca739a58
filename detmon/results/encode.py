"""Tables as JSON, CSV or Parquet, the same over HTTP and in exported files."""

import json
import math
from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO, Literal

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from detmon.results import tables
from detmon.road.localtime import iso

Format = Literal["json", "csv", "parquet"]
MEDIA_TYPES: dict[Format, str] = {
    "json": "application/json",
    "csv": "text/csv; charset=utf-8",
    "parquet": "application/vnd.apache.parquet",
}
JSON_ROWS = 2000  # at once: under 1 MB of lanes
_DECIMALS = 5  # in JSON


def write(pieces: Iterator[pa.Table], sink: BinaryIO, form: Format, timezone: str) -> int:
    """Writes one or more tables of one schema as a single document, and returns the number of rows."""
    first = next(pieces)
    pieces, rows = chain([first], pieces), 0
    if form == "parquet":
        with pq.ParquetWriter(sink, tables.in_zone(first[:0], timezone).schema, compression="zstd") as writer:
            for piece in pieces:
                writer.write_table(tables.in_zone(piece, timezone))
                rows += len(piece)
    elif form == "csv":
        for piece in pieces:
            tables.write_csv(piece, sink, timezone, header=piece is first)
            rows += len(piece)
    else:
        sink.write(b"[")
        for piece in filter(len, pieces):
            sink.write(b"," * bool(rows))
            sink.writelines(json_objects(piece, timezone))
            rows += len(piece)
        sink.write(b"]")
    return rows


def json_objects(table: pa.Table, timezone: str) -> Iterator[bytes]:
    """An object for each row, with commas between. Python spells each distinct value once, and Arrow joins them."""
    members = []
    for i, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        before, after = f"{',' if i else ',{'}{json.dumps(name)}:", "}" * (i == table.num_columns - 1)
        values, at = _distinct(column)
        members.append((pa.array([before + text + after for text in _spelled(values, timezone)], pa.string()), at))
    for first in range(0, len(table), JSON_ROWS):
        objects = pc.binary_join_element_wise(*(texts.take(at[first : first + JSON_ROWS]) for texts, at in members), "")
        text = pc.binary_join(pa.ListArray.from_arrays([0, len(objects)], objects), "")[0].as_buffer()
        yield text[0 if first else 1 :].to_pybytes()


def _distinct(column: pa.ChunkedArray) -> tuple[pa.Array, pa.Array]:
    """The distinct values, a null among them if there is one, and each row's position."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return encoded.dictionary, encoded.indices


def _spelled(values: pa.Array, timezone: str) -> list[str]:
    if pa.types.is_timestamp(values.type):
        moments = values.cast(tables.STAMP, safe=False).cast(pa.int64()).to_pylist()
        return ["null" if moment is None else f'"{iso(moment, timezone)}"' for moment in moments]
    if pa.types.is_floating(values.type):
        numbers = values.to_numpy(zero_copy_only=False).tolist()
        return [repr(round(number, _DECIMALS)) if math.isfinite(number) else "null" for number in numbers]
    return [json.dumps(x) for x in (values.cast(pa.string()) if pa.types.is_date(values.type) else values).to_pylist()]
