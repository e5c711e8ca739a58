"""Looks inside the settings' types, for the loader and for the texts made from them."""

from collections.abc import Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from detmon.config.secrets import Secret


def alternatives(annotation: Any) -> list[Any]:
    """The types that a setting may have, without None and without constraints."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return alternatives(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return [kind for member in get_args(annotation) for kind in alternatives(member)]
    return [] if annotation is NoneType else [annotation]


def is_table(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


def item_type(kind: Any) -> Any:
    """What a list of any length holds; None for every other type."""
    origin, arguments = get_origin(kind), get_args(kind)
    return arguments[0] if origin in (list, set, frozenset) or (origin is tuple and ... in arguments) else None


def choices(annotation: Any) -> list[Any]:
    return [value for kind in alternatives(annotation) if get_origin(kind) is Literal for value in get_args(kind)]


def inner_tables(annotation: Any) -> list[tuple[type[BaseModel], bool]]:
    """The tables that a setting stands for, each with whether it may be repeated. A secret counts as a value."""
    found = []
    for kind in alternatives(annotation):
        if is_table(kind) and kind is not Secret:
            found.append((kind, False))
        elif item_type(kind):
            found += [(table, True) for table, _ in inner_tables(item_type(kind))]
    return found


def tables(model: type[BaseModel], name: str = "", repeated: bool = False) -> Iterator[tuple[str, bool, Any]]:
    """This table and all inside it, depth first: the dotted name, whether it may be repeated, and the model."""
    yield name, repeated, model
    for key, field in model.model_fields.items():
        for inner, many in inner_tables(field.annotation):
            yield from tables(inner, f"{name}.{key}".lstrip("."), many)
