"""What the API's routes share: their common parameters, and tables as replies."""

import io
import json
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Annotated, Any

import pyarrow as pa
from fastapi import Depends, HTTPException, Query, Response
from fastapi.responses import StreamingResponse

from detmon.results import encode
from detmon.results.cleaned import check_station
from detmon.results.live import Live, Snapshot
from detmon.serve.access import Daemon

MOMENT = "ISO 8601, such as 2026-03-02T07:30. Without an offset it is on the agency's clock."
Start = Annotated[str | None, Query(description=MOMENT)]
End = Annotated[str | None, Query(description="As `start`. It is not included.")]
Format = Annotated[encode.Format, Query(alias="format")]

TABLE: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "A table. In JSON it is the list `rows`.",
        "content": {media_type: {} for media_type in encode.MEDIA_TYPES.values()},
    }
}


def _known(live: Daemon, station: Annotated[str | None, Query(description="Only this station.")] = None) -> str | None:
    if station is not None:
        check_station(live.records, station)
    return station


Station = Annotated[str | None, Depends(_known)]


def table_reply(live: Live, table: pa.Table, form: encode.Format, **facts: Any) -> Response:
    """Facts about the table go beside it in JSON, and in `Detmon-...` headers in every format."""
    headers = {f"Detmon-{name.replace('_', '-')}": json.dumps(fact).strip('"') for name, fact in facts.items()}
    zone, media_type = live.config.timezone, encode.MEDIA_TYPES[form]
    if form != "json":
        sink = io.BytesIO()
        encode.write(iter([table]), sink, form, zone)
        return Response(sink.getvalue(), headers=headers, media_type=media_type)
    opening = json.dumps(facts | {"rows": []}).encode().removesuffix(b"]}")
    parts = chain([opening], encode.json_objects(table, zone), [b"]}"])
    if len(table) > encode.JSON_ROWS:  # a page of the feed is up to 80 MB, which need not be held at once
        return StreamingResponse(parts, headers=headers, media_type=media_type)
    return Response(b"".join(parts), headers=headers, media_type=media_type)


def latest(live: Live) -> Snapshot:
    snapshot = live.snapshot()
    if snapshot is None:
        raise HTTPException(503, "no poll has been processed yet", {"Retry-After": "10"})
    return snapshot


def in_words(errors: Sequence[Mapping[str, Any]]) -> str:
    """Pydantic's errors as one line, without the input that they would otherwise echo."""
    places = (".".join(str(part) for part in error["loc"] if part != "query") for error in errors)
    return "; ".join(f"{place or 'the body'}: {error['msg']}" for place, error in zip(places, errors, strict=True))
