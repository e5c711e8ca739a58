"""Files that grow block by block."""

import base64
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet

from detmon.engine import travel
from detmon.engine.pipeline import Results
from detmon.engine.types import Block
from detmon.feeds import Readings
from detmon.results import tables

PARQUET = {"lanes": tables.LANES_SCHEMA, "stations": tables.STATIONS_SCHEMA, "expected": tables.EXPECTED_SCHEMA}
CSV = {"travel_times": travel.SCHEMA, "trajectory_times": travel.TRAJECTORY_SCHEMA}
_PLAIN = ("lane", "lanes", "interval_s")


class ParquetFile:
    """Reads back with local stamps, and with plain strings: pandas would make categoricals of dictionaries."""

    def __init__(self, path: Path, schema: pa.Schema, timezone: str) -> None:
        # Writing is a third of a run, and the time goes by the cell. Columns that can hold no null need no levels, and
        # hashing into a dictionary does not pay for the nearly constant ones.
        self._schema = pa.schema([f.with_nullable(not pa.types.is_dictionary(f.type)) for f in schema])
        self._writer = pyarrow.parquet.ParquetWriter(
            path,
            self._schema,
            compression="zstd",
            use_dictionary=[name for name in schema.names if name not in _PLAIN and not name.endswith("_error")],
            write_statistics=["timestamp"],
            write_batch_size=16384,
            store_schema=False,
        )
        shown = tables.in_zone(tables.plain(self._schema.empty_table()), timezone).schema
        self._writer.add_key_value_metadata({"ARROW:schema": base64.b64encode(shown.serialize())})

    def write(self, table: pa.Table) -> None:
        if len(table):
            self._writer.write_table(pa.Table.from_arrays(table.columns, schema=self._schema))

    def close(self) -> None:
        self._writer.close()


class CsvFile:
    def __init__(self, path: Path, schema: pa.Schema, timezone: str) -> None:
        self._file, self._timezone = path.open("wb"), timezone
        tables.write_csv(schema.empty_table(), self._file, timezone)

    def write(self, table: pa.Table) -> None:
        tables.write_csv(table, self._file, self._timezone, header=False)

    def close(self) -> None:
        self._file.close()


def series(results: Results) -> dict[str, pa.Table]:
    """A block's rows for each file in PARQUET and CSV."""
    return {
        "lanes": tables.lanes_table(results),
        "stations": tables.stations_table(results),
        "expected": tables.expected_table(results),
        "travel_times": results.travel,
        "trajectory_times": results.trips,
    }


def keeping_unlisted(blocks: Iterator[tuple[Block, Readings]], file: ParquetFile | CsvFile) -> Iterator[Block]:
    """The blocks. The readings that come with each, of lanes that are not listed, go into the file."""
    for block, unlisted in blocks:
        if len(unlisted):
            file.write(unlisted.to_table())
        yield block


UNCONFIGURED_SCHEMA = Readings.from_rows([]).to_table().schema


@contextmanager
def open_files(
    folder: Path, timezone: str, parquet: dict[str, pa.Schema], csv: dict[str, pa.Schema]
) -> Iterator[dict[str, ParquetFile | CsvFile]]:
    files: dict[str, ParquetFile | CsvFile] = {}
    with ExitStack() as stack:
        for kind, suffix, schemas in ((ParquetFile, "parquet", parquet), (CsvFile, "csv", csv)):
            for name, schema in schemas.items():
                files[name] = kind(folder / f"{name}.{suffix}", schema, timezone)
                stack.callback(files[name].close)
        yield files
