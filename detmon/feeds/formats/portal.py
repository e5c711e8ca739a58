"""PORTAL's inventory: files of detectors, stations and highways, joined by id. Its readings are a plain table."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from detmon.feeds import sheets
from detmon.feeds.context import Context
from detmon.feeds.dated import Listing
from detmon.feeds.documents import Document
from detmon.feeds.formats import inventory_table

_PLACE = {"stationid": "station", "corridor": "corridor", "milepost": "milepost", "locationtext": "name"}
_STATION = _PLACE | {"numberlanes": "lanes", "latitude": "latitude", "longitude": "longitude"}
_DETECTOR = _PLACE | {"detectorid": "detector", "lanenumber": "lane"}


def _score(names: list[str]) -> int:
    kinds = (("stationid", "milepost", "locationtext"), ("highwayname",))
    return int(any(sheets.has_columns(names, "highwayid", *kind) for kind in kinds))


def recognises(document: Document) -> bool:
    return sheets.has_header(document, _score)


def read(documents: Sequence[Document], context: Context) -> Listing:
    files = [
        (document.name, records)
        for document in documents
        for sheet in sheets.read(document, _score, context.settings.encoding)
        if (records := sheets.records(sheet))
    ]
    everything = [record for _, records in files for _, record in records]
    names = {record["highwayid"]: record["highwayname"] for record in everything if "highwayname" in record}
    headings = _headings(everything)
    ways = headings | {highway: "N" if rising else "S" for highway, rising in _rising(everything).items()}
    tables = []
    for file, records in files:
        if "stationid" not in records[0][1]:
            continue
        for _, record in records:
            highway = record["highwayid"]
            road = names.get(highway, f"highway {highway}")
            record["corridor"] = f"{road} {headings[highway]}B" if highway in headings else road
            record["latitude"], _, record["longitude"] = record.get("latlon", "").partition(",")
        records.sort(key=lambda item: inventory_table.along(item[1]["milepost"], ways.get(item[1]["highwayid"], "N")))
        tables.append((file, sheets.from_records(records, _DETECTOR if "detectorid" in records[0][1] else _STATION)))
    return inventory_table.from_sheets(tables, context.fixed()) if tables else Listing()


def _headings(records: list[dict[str, str]]) -> dict[str, str]:
    """N, S, E or W by highway: from the highways file, or else from its stations' names."""
    votes: dict[str, Counter[str]] = defaultdict(Counter)
    for record in records:
        votes[record["highwayid"]].update(re.findall(r"\b([NSEW])B\b", record.get("locationtext", "")))
    named = {highway: seen.most_common(1)[0][0] for highway, seen in votes.items() if seen}
    return named | {record["highwayid"]: record["shortdirection"] for record in records if record.get("shortdirection")}


def _rising(records: list[dict[str, str]]) -> dict[str, bool]:
    """By highway, whether mileposts rise from its stations to those downstream of them."""
    stations = {record["stationid"]: record for record in records if "downstream" in record}
    votes: Counter[str] = Counter()
    for station in stations.values():
        if after := stations.get(station["downstream"]):
            here, there = (inventory_table.along(record["milepost"], "N") for record in (station, after))
            votes[station["highwayid"]] += 1 if there > here else -1
    return {highway: vote > 0 for highway, vote in votes.items()}
