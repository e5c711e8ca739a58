import io
import json
from datetime import date

import pyarrow as pa

from detmon.results import encode, tables


def test_json_holds_any_value_across_pieces_and_chunks(monkeypatch):
    monkeypatch.setattr(encode, "JSON_ROWS", 2)
    texts = ['a "b" \\', "\u00e9\n},{", None]
    table = pa.table(
        {
            "text": texts,
            "coded": pa.array(texts).dictionary_encode(),
            "number": pa.array([1.2, float("nan"), float("inf")], pa.float32()),
            "whole": [None, -3, 2**40],
            "yes": [True, None, False],
            "day": [date(2026, 3, 2), None, None],
            "stamp": pa.array([None, 0, 0], tables.STAMP),
        }
    )
    sink = io.BytesIO()
    assert encode.write(iter([table[:0], table, table[:0], table[2:]]), sink, "json", "Europe/Amsterdam") == 4
    stamp = "1970-01-01T01:00:00+01:00"
    last = [None, None, None, 2**40, False, None, stamp]
    rows = [
        [texts[0], texts[0], 1.2, None, True, "2026-03-02", None],
        [texts[1], texts[1], None, -3, None, None, stamp],
    ]
    assert json.loads(sink.getvalue()) == [dict(zip(table.column_names, x, strict=True)) for x in [*rows, last, last]]
