"""Parses TOML as people type it, and explains what cannot be parsed without quoting the line, which may be secret."""

import re
import tomllib
from typing import Any

_PLACE = re.compile(r" \(at (?:line (\d+), column (\d+)|end of document)\)")
_ASSIGNMENT = re.compile(r"\s*([\w.-]+)\s*=(.*)")
# Slips that can mean one thing only: True or FALSE, and the spaces that come with text copied from a web page.
_HARMLESS = re.compile(r"(?i:true|false)\b|[\u00a0\u2007\u202f\u200b\ufeff]")
_MOST_ERRORS = 20


def parse(text: str) -> tuple[dict[str, Any], list[str]]:
    """The tables, and a message for each line that is not TOML. With any message the tables are incomplete."""
    lines = text.rstrip("\x1a").split("\n")
    errors: list[str] = []
    while len(errors) < _MOST_ERRORS:
        try:
            return tomllib.loads("\n".join(lines) + "\n"), errors
        except tomllib.TOMLDecodeError as error:
            cause, place = _PLACE.sub("", str(error)), _PLACE.search(str(error))
        except RecursionError:
            return {}, [*errors, "its lists or tables are nested too deep"]
        except ValueError:  # Python's limit on the digits of a whole number
            return {}, [*errors, "a number in it has too many digits"]
        if not place or not place[1]:
            return {}, [*errors, f"at the end: {cause}; a quote or bracket is still open"]
        row, column = int(place[1]) - 1, int(place[2]) - 1
        if (mended := _mend(lines[row], column)) != lines[row]:
            lines[row] = mended
            continue
        assignment = _ASSIGNMENT.match(lines[row])
        key = f", {assignment[1]}" if assignment else ""
        errors.append(f"line {row + 1}{key}: {_explain(cause, lines[row], column)}")
        if not assignment or _spans_lines(assignment[2]) or "array" in cause:
            break  # going on would blame lines that are sound
        lines[row] = ""
    return {}, errors


def _mend(line: str, column: int) -> str:
    slip = _HARMLESS.match(line, column)
    return line[:column] + (slip[0].lower() if slip[0].isalpha() else " ") + line[slip.end() :] if slip else line


def _spans_lines(value: str) -> bool:
    return value.count("[") > value.count("]") or '"""' in value or "'''" in value


def _explain(cause: str, line: str, column: int) -> str:
    if line[column : column + 1] in ("\u201c", "\u201d", "\u2018", "\u2019"):
        return 'curly quotes, as a word processor makes them; use straight ones (")'
    if "\\" in line[:column]:
        return "a backslash between double quotes starts an escape; use single quotes, or / in a path"
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        return "given twice"
    if cause.startswith("Illegal character '\\n'"):
        return "a quote is not closed"
    if "array" in cause:
        return "the list that ends on or before this line lacks a comma or its closing bracket"
    if _ASSIGNMENT.match(line) and cause.startswith(("Invalid value", "Expected newline")):
        return "not a TOML value; put text in quotes, and write numbers with a decimal point and no unit"
    if not _ASSIGNMENT.match(line) and not line.lstrip().startswith("["):
        return "is none of key = value, [table] and # comment"
    return f"not TOML: {cause}"
