"""Changes a valid input in ways that keep most of its structure, so that a parser gets past its first check."""

import copy
import gzip
import io
import json
import re
import tomllib
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
from lxml import etree

NUMBERS = (
    *("0", "-0", "-1", "1", "2", "7", "99", "255", "3600", "86401", "32768", "1000000", "2147483648", "4294967297"),
    *("9223372036854775808", "9" * 40, "9" * 5000, "0.5", "1e-40", "1e-320", "1e9", "1e18", "1e29", "3e38", "1e39"),
    *("1e308", "1e999", "-1e39", "nan", "inf", "-inf", "0x10", "1_000", "1,5", "1.000,5", "+3", "5%", "007", "1."),
    *("\u00b2", "\u0663", "\uff15", "\u2776", "\u00bd"),  # digits of other kinds
)
STAMPS = (
    *("0001-01-01", "0000-00-00 00:00:00", "1969-12-31 23:59:59", "1970-01-01T00:00:01Z", "2199-12-31 23:59:59"),
    *("9999-12-31T23:59:59-23:59", "2026-02-30 08:00", "2026-03-08 02:30:00", "2026-11-01 01:30:00", "03/04/2026 8:00"),
    *("13/03/26 8:00 PM", "2026-03-17T06:00:60+99:99", "2026-03-17 24:00", "25:61", "08:00", "0800", "1:2:3:4:5"),
    *("20260317060000", "2026031706", "1773727200", "1773727200000", "46098.25", "Tue Mar 17 06:00:00 CDT 2026"),
    *("17 March 2026 at 6:00 a.m.", "2026-W12-2", "PT30S", "2026-03-17T06:00:00.123456789123Z", "99999999:00:00"),
)
WORDS = (
    *("", " ", "NULL", "n/a", "true", "-", "*", "?", "=1+1", "'", '"', '""', "\\", "%", "%s", "%Q", "{", "{lane}", "("),
    *(
        "[a",
        "a|b",
        "..",
        "/",
        "~nobody",
        "\0",
        "\t",
        "\n",
        "\r",
        "\x1a",
        "\x85",
        "\u2028",
        "\ufeff",
        "\u202e",
        "\ud800",
    ),
    *("\u0130", "\u00df", "C\u00f4te", "\u5317\u4eac", "\U0001f697", "<b>", "&", "x" * 300, "x" * 70_000),
    *(" " * 20_000 + "x", "1 " * 10_000, "(" * 5000, "A1" * 5000),
)
NAMES = (
    *("timestamp", "date", "time", "hour", "minute", "year", "month", "day", "offset", "end", "interval", "period"),
    *("station", "detector", "id", "lane", "lanes", "direction", "class", "volume", "Flow (veh/h)", "occupancy"),
    *("speed", "speed (km/h)", "vol_1", "vol_99999999999", "lane 0 speed", "cars", "trucks", "valid", "% observed"),
    *("corridor", "milepost", "km", "type", "latitude", "field_length", "valid_from", "valid_until", "controller"),
    *("minutes", "route", "message", "cleared", "duration (h)", "name", "value", "unit", "index"),
)
ENCODINGS = ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp1251", "gbk", "cp949", "shift_jis")


def value(random, old=""):
    """Another value for a cell, an attribute or a name."""
    numbers = list(re.finditer(r"\d+", old))
    how, at = random.random(), random.randint(0, len(old))
    if how < 0.3 and numbers:
        part = random.choice(numbers)
        return old[: part.start()] + random.choice(NUMBERS) + old[part.end() :]
    new = random.choice(random.choice((NUMBERS, NUMBERS, STAMPS, WORDS, NAMES)))
    return old[:at] if how > 0.95 else old[:at] + new + old[at:] if how > 0.8 else new


def _times(random):
    return range(random.choice((1, 1, 1, 2, 3, 6)))


def _rearrange(random, items):
    """Drops, repeats, moves or cuts off some items of a list."""
    if items:
        at, how = random.randrange(len(items)), random.randrange(4)
        if how == 0:
            del items[at]
        elif how == 1:
            items[at:at] = [copy.deepcopy(items[at]) for _ in range(random.choice((1, 1, 40)))]
        elif how == 2:
            items.insert(random.randrange(len(items)), items.pop(at))
        else:
            del items[at:]


def _encoded(text):
    return text.encode(errors="replace")


def table(random, content):
    delimiter = "\t" if b"\t" in content else ","
    rows = [line.split(delimiter) for line in content.decode().splitlines()]
    for _ in _times(random):
        row, how = random.choice(rows), random.randrange(10)
        at = random.randrange(len(row) or 1)
        new = value(random, "".join(row[at : at + 1]))
        if how < 4:
            row[at : at + 1] = [new]
        elif how < 6:  # a whole column, or a new one
            for cells in rows[1:]:
                cells[at : at + how - 4] = [new[:300] if random.random() < 0.9 else value(random)[:300]]
            rows[0][at:at] = [random.choice(NAMES)] * (how == 4)
        elif how == 6:
            rows[0][at : at + 1] = [random.choice((random.choice(NAMES), value(random, "".join(rows[0][at:][:1]))))]
        elif how == 7:
            rows = [cells[:at] + cells[at + 1 :] for cells in rows]
        else:
            _rearrange(random, random.choice((rows, row)))
        rows = rows or [[""]]
    if random.random() < 0.1 and (packed := _parquet(random, rows)):
        return packed
    delimiter = random.choice(";\t| ") if random.random() < 0.1 else delimiter
    quote = '"' * (random.random() < 0.1)
    return _encoded("".join(delimiter.join(quote + cell + quote for cell in row) + "\n" for row in rows))


def _parquet(random, rows):
    """Each column in one of the types that hold its cells."""
    kinds = (pa.int64(), pa.uint64(), pa.float64(), pa.decimal128(30, 3), pa.timestamp("ms"), pa.bool_(), pa.binary())
    columns = []
    for at in range(len(rows[0])):
        column = pa.array([_encoded(row[at]) or None if at < len(row) else None for row in rows[1:]], pa.string())
        for kind in random.sample(kinds, 2):
            try:
                column = column.cast(kind)
            except pa.ArrowException:
                continue
        shapes = (column.dictionary_encode, lambda: pa.nulls(len(rows) - 1), lambda: pa.array([[1]] * (len(rows) - 1)))
        columns.append(random.choice(shapes)() if random.random() < 0.05 else column)
    saved = io.BytesIO()
    if columns:
        pq.write_table(pa.table(columns, [_encoded(name).decode() for name in rows[0]]), saved)
    return saved.getvalue()


class _Bare(str):
    """Written without quotes."""


def _other(random, old):
    how = random.randrange(10)
    if isinstance(old, int | float) and random.random() < 0.7:
        return _Bare(random.choice(NUMBERS[: NUMBERS.index("1_000")]))
    if how < 7:
        return value(random, old if isinstance(old, str) else "") if how < 4 else _Bare(random.choice(NUMBERS))
    deep = _Bare("[" * 2000 + "]" * 2000)
    return random.choice(([], {}, [old], [old, 1, "a"], [[old]], {random.choice(NAMES): old}, True, None, deep))


def _change_tree(random, root):
    holders = [root]
    for holder in holders:
        holders += [x for x in (holder.values() if isinstance(holder, dict) else holder) if isinstance(x, dict | list)]
    places = [(x, key) for x in holders for key in (x if isinstance(x, dict) else range(len(x)))]
    if not places:
        return
    (holder, key), how = random.choice(places), random.randrange(10)
    if how < 6:
        holder[key] = _other(random, holder[key])
    elif how == 6:
        source, its_key = random.choice(places)
        holder[key] = copy.deepcopy(source[its_key])
    elif isinstance(holder, list):
        _rearrange(random, holder)
    else:
        moved = holder.pop(key)
        holder.update({value(random, key): moved} if how > 7 else {})


def _written(tree, between):
    """As JSON with ": ", and as TOML's inline tables with " = "."""
    if isinstance(tree, dict):
        return "{" + ", ".join(json.dumps(key) + between + _written(x, between) for key, x in tree.items()) + "}"
    if isinstance(tree, list):
        return "[" + ", ".join(_written(x, between) for x in tree) + "]"
    return tree if isinstance(tree, _Bare) else json.dumps(tree, default=str)


def json_records(random, content):
    """One document, or one to a line."""
    records = [json.loads(line) for line in content.splitlines()]
    for _ in _times(random):
        _change_tree(random, records)
    return _encoded("".join(_written(record, ": ") + "\n" for record in records))


def toml(random, content):
    tables = tomllib.loads(content.decode())
    if random.random() < 0.2:  # as it is typed
        lines = content.decode().splitlines()
        at = random.randrange(len(lines))
        lines[at] = value(random, lines[at])
        _rearrange(random, lines)
        return _encoded("\n".join(lines))
    for _ in range(random.choice((1, 1, 2))):  # one slip is enough to have the whole file refused
        _change_tree(random, tables)
    return _encoded("".join(f"{json.dumps(key)} = {_written(x, ' = ')}\n" for key, x in tables.items()))


def xml(random, content):
    root = etree.fromstring(content)
    for _ in _times(random):
        elements = list(root.iter())
        element, how = random.choice(elements), random.randrange(10)
        holding = [x for x in elements if x.attrib or not len(x)] if how < 6 else [element]
        element = random.choice(holding)
        name = random.choice(element.keys() or [None])
        new = re.sub("[\0-\x08\x1a\ud800]", "", value(random, (element.get(name) if name else element.text) or ""))
        if how < 6 and name:
            element.set(name, new)
        elif how < 6:
            element.text = new
        elif how == 6:
            element.attrib.pop(name or "none", None)
        elif how == 7:
            element.tag = random.choice((random.choice(elements).tag, random.choice(NAMES[:17])))
        elif how == 8:
            element.append(copy.deepcopy(random.choice(elements)))
        else:
            _rearrange(random, children := list(element))
            element[:] = children
    prologue = (
        "<?xml version='1.0' encoding='x'?>",
        "<?a b?>",
        "<!DOCTYPE a SYSTEM 'a.dtd'>",
        "<!-- a -->",
        *[""] * 20,
    )
    written = etree.tostring(root, encoding="unicode")
    if random.random() < 0.1:
        at = random.choice(list(re.finditer(">", written))).end()
        inserts = ("<?a b?>", "&a;", "<![CDATA[1]]>", "<!-- a -->", "<x:a/>", "<a>" * 250 + "</a>" * 250)
        written = written[:at] + random.choice(inserts) + written[at:]
    return _encoded(random.choice(prologue) + written)


def archive(random, content):
    """A ZIP of IRIS's binary members and vehicle logs, or a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as packed:
        members = {name: packed.read(name) for name in packed.namelist()}
    for name in random.sample(sorted(members), random.choice((1, 1, 2))):
        how = random.random()
        if how < 0.2:
            members[_encoded(value(random, name)).decode()[:200] or "a"] = members.pop(name)
        elif how < 0.4 or not re.search(r"\.(vlog|xml|rels)$", name):
            members[name] = raw(random, members[name]) * random.choice((1, 1, 1, 2))
        else:
            members[name] = (table if name.endswith(".vlog") else xml)(random, members[name])
    return zipped(members)


def zipped(members):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as packed:
        for name, content in members.items():
            packed.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return saved.getvalue()


def raw(random, content):
    """Damage that knows nothing of the format."""
    at, size = random.randint(0, len(content)), random.choice((1, 1, 2, 4, 50))
    filling = random.choice((random.randbytes(size), b"\0" * size, b"\xff" * size, b"\x7f" * size, b""))
    return content[:at] + filling + (content[at + size :] if random.random() < 0.8 else b"")


def in_transit(random, content):
    """What editors, archivers and broken transfers do to a file of any format. Most files are left alone."""
    if random.random() < 0.06:
        text = content.decode(errors="replace").replace("\n", random.choice(("\n", "\r\n", "\r")))
        content = text.encode(random.choice(ENCODINGS), "replace")
    if random.random() < 0.06:
        content = gzip.compress(content, mtime=0) if random.random() < 0.5 else zipped({"inner": content})
    return raw(random, content) if random.random() < 0.12 else content
