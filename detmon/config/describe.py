"""Texts made from the schema: a commented configuration, and the reference that running this module prints."""

import inspect
import json
import textwrap
from collections.abc import Iterator, Mapping
from datetime import date, datetime, time
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from detmon.config import Config, schema
from detmon.config.secrets import Secret

_KINDS: dict[Any, tuple[str, str]] = {  # in words, and as a blank to fill in
    str: ("text", '""'),
    int: ("whole number", "0"),
    float: ("number", "0"),
    bool: ("true or false", "false"),
    Path: ("path", '""'),
    Secret: ("[secret](#secrets)", '{ env = "NAME" }'),
    datetime: ("date and time", "2026-01-01T00:00:00"),
    time: ("time of day", "06:00:00"),
    date: ("date", "2026-01-01"),
}
_BOUNDS = {"ge": "from", "gt": "over", "le": "up to", "lt": "under"}

_INTRODUCTION = """\
# Configuration

One TOML file holds every setting. `detmon init` writes one for your files, and `detmon check` shows all that is wrong
with it.

- Relative paths start at the file's own folder. Put Windows paths in single quotes.
- Keys and choices may be in any letter case, and a list of one item needs no brackets. An unknown key is an error.
- The file may be UTF-8, UTF-16 or in the code page of `reading.encoding`, with any line ending.

This page is made from the settings' docstrings: `python -m detmon.config.describe > docs/configuration.md`.

## Secrets

Passwords, tokens and URLs take one of these forms. They are kept out of logs, pages and error messages.

| Form | Where the secret is |
|---|---|
| `{ env = "NAME" }` | In that environment variable. |
| `{ file = "path" }` | In that file. A final line break is dropped. |
| `{ credential = "name" }` | In that systemd credential; outside the service, in `/etc/credstore/name`. |
| `"text"` | In the configuration itself, for anyone who can read it. |
"""


def example(chosen: Mapping[str, Mapping[str, Any]]) -> str:
    """Every setting under its explanation. Those in `chosen`, which is by table, are set; the rest are comments."""
    parts = ["# Settings that are commented out show their default, or a blank to fill in."]
    for name, repeated, model in _tables():
        values = chosen.get(name, {})
        if "type" in values and values["type"] != model.model_fields["type"].default:
            continue
        if name:
            active = values or (name in Config.model_fields and _default(Config.model_fields[name]) == "table")
            parts.append(f"\n{_comment(_summary(model))}\n{'' if active else '#'}{_heading(name, repeated)}")
        for key, field in _settings(model):
            value = toml(values[key]) if key in values else _default(field) or _blank(field.annotation)
            remark = " Required." if field.is_required() and key not in values else ""
            if len(options := schema.choices(field.annotation)) > 1:
                remark += f" One of: {', '.join(map(str, options))}."
            parts.append(
                f"{_comment((field.description or '') + remark)}\n{'' if key in values else '#'}{key} = {value}"
            )
    return "\n\n".join(parts) + "\n"


def reference() -> str:
    sources = [model for name, _, model in _tables() if name == "sources"]
    shared = [row for row in _rows(sources[0]) if all(row in _rows(model) for model in sources)]
    parts = [_INTRODUCTION.rstrip()]
    for name, repeated, model in _tables():
        rows = _rows(model)
        if model is sources[0]:
            parts += ["## `[[sources]]`", "Every source takes these, beside those of its `type`.", _table(shared)]
        if model in sources:
            parts += [f'### `type = "{model.model_fields["type"].default}"`', _summary(model)]
            rows = [row for row in rows if row not in shared and not row.startswith("| `type` ")]
        else:
            parts += [f"## `{_heading(name, repeated)}`", _summary(model)] if name else ["## Before the first table"]
        parts.append(_table(rows))
    return "\n\n".join(parts)


def _table(rows: list[str]) -> str:
    return "\n".join(["| Setting | Type | Default | Meaning |", "|---|---|---|---|", *rows])


def _rows(model: type[BaseModel]) -> list[str]:
    rows = []
    for key, field in _settings(model):
        default = "required" if field.is_required() else f"`{_default(field)}`".replace("``", "")
        meaning = " ".join((field.description or "").split()).replace("|", "\\|")
        rows.append(f"| `{key}` | {_in_words(field.annotation)}{_limits(field)} | {default} | {meaning} |")
    return rows


def toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f" {toml(key)} = {toml(item)} " for key, item in value.items()) + "}"
    if isinstance(value, date | time):
        return value.isoformat()
    return json.dumps(value.as_posix() if isinstance(value, Path) else value, ensure_ascii=False)


def _tables() -> Iterator[tuple[str, bool, type[BaseModel]]]:
    for name, repeated, model in schema.tables(Config):
        if model.model_fields and name != "sources.reading":  # that one is the same as [reading]
            yield name, repeated, model


def _settings(model: type[BaseModel]) -> Iterator[tuple[str, FieldInfo]]:
    for key, field in model.model_fields.items():
        if not schema.inner_tables(field.annotation) or (key == "reading" and model is not Config):
            yield key, field


def _heading(name: str, repeated: bool) -> str:
    return f"[[{name}]]" if repeated else f"[{name}]"


def _summary(model: type[BaseModel]) -> str:
    return " ".join(inspect.cleandoc(model.__doc__ or "").split())


def _comment(text: str) -> str:
    return textwrap.fill(
        " ".join(text.split()), 120, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False
    )


def _default(field: FieldInfo) -> str:
    """As TOML; empty if there is none."""
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel):
        return "table"
    return "" if value is None or value == "" else toml(value)


def _blank(annotation: Any) -> str:
    kind = schema.alternatives(annotation)[0]
    if schema.choices(kind):
        return '""'
    if kind in _KINDS:
        return _KINDS[kind][1]
    return "[]" if get_origin(kind) in (tuple, list) else "{}"


def _in_words(annotation: Any) -> str:
    words = []
    for kind in schema.alternatives(annotation):
        if options := schema.choices(kind):
            words.append(", ".join(f"`{toml(option)}`" for option in options))
        elif kind in _KINDS:
            words.append(_KINDS[kind][0])
        elif item := schema.item_type(kind):
            words.append(f"list ({_in_words(item)})")
        elif get_origin(kind) is tuple:
            words.append(f"[{', '.join(map(_in_words, get_args(kind)))}]")
        elif get_origin(kind) is dict:
            keys, values = get_args(kind)
            words.append(
                f"table ({_in_words(values)})" + (f" with keys {_in_words(keys)}" if schema.choices(keys) else "")
            )
        else:
            words.append("table")
    return " or ".join(words)


def _limits(field: FieldInfo) -> str:
    found = [(word, getattr(limit, name, None)) for limit in field.metadata for name, word in _BOUNDS.items()]
    return "".join(f" {word} {bound}" for word, bound in found if bound is not None)


if __name__ == "__main__":
    print(reference())
