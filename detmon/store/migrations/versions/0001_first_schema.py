"""The first schema."""

from typing import Any

from alembic import op
from sqlalchemy import JSON, BigInteger, Boolean, Column, Date, Double, Integer, LargeBinary, Text

revision = "0001"
down_revision = None


def _create(name: str, key: tuple[str, ...], /, **columns: Any) -> None:
    made: list[Column[Any]] = [
        Column(c, kind, primary_key=c in key, nullable=c not in (*key, "daemon"), autoincrement=c == "serial")
        for c, kind in {"daemon": BigInteger, **columns}.items()
    ]
    op.create_table(name, *made)


def upgrade() -> None:
    serial, moment = BigInteger().with_variant(Integer, "sqlite"), BigInteger
    _create(
        "daemons", ("daemon",), place=Text, corridors=JSON, session=BigInteger, seen_at=moment,
        last_commit=BigInteger, timezone=Text, poll=Integer, start=moment, end=moment, network=Text, cursors=JSON,
    )  # fmt: skip
    _create("networks", ("daemon", "digest"), digest=Text, content=LargeBinary)
    _create("documents", ("daemon", "name"), name=Text, content=LargeBinary)
    _create("journal", ("daemon", "start"), start=moment, network=Text, content=LargeBinary)
    _create(
        "segments", ("serial",), serial=serial, kind=Text, start=moment, end=moment, rows=BigInteger, path=Text,
        content=LargeBinary,
    )  # fmt: skip
    _create("names", ("daemon", "name"), name=Text, number=Integer)
    _create(
        "failures", ("daemon", "id"), id=Text, level=Text, name=Text, corridor=Text, station=Text, lane=Integer,
        lanes=Integer, start=moment, detected_at=moment, end=moment, kind=Text, cause=Text, evidence=Text,
        inspect=Text, spells=Integer, acknowledged=Boolean, muted=Boolean,
    )  # fmt: skip
    _create(
        "health", ("daemon", "date", "station", "lane"), date=Date, station=Text, lane=Integer, grade=Text,
        cause=Text, completeness=Double, validity=Double, availability=Double, pems_status=Text, hours=Double,
    )  # fmt: skip
    _create(
        "commands", ("serial",), serial=serial, given_at=moment, effective=moment, action=Text, station=Text,
        lane=Integer, note=Text, author=Text, start=moment, until=moment,
    )  # fmt: skip
    _create("mails", ("daemon", "date", "key"), date=Date, key=Text)
    op.create_index("segments_by_time", "segments", ["daemon", "kind", "end"])
    op.create_index("failures_by_end", "failures", ["daemon", "end"])
    op.create_index("failures_by_station", "failures", ["daemon", "station"])
    op.create_index("commands_by_effect", "commands", ["daemon", "effective"])
