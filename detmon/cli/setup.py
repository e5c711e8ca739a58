"""Commands that write and check a configuration."""

import glob
import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from detmon.errors import InputError

app = typer.Typer()


@app.command()
def init(
    readings: Annotated[Path, typer.Argument(help="The folder where readings arrive, or one file in it.")],
    stations: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="An inventory file. May be given more than once.")
    ] = None,
    timezone: Annotated[str | None, typer.Option(metavar="TZ", help="Default: this machine's.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Never overwritten.")] = Path("detmon.toml"),
) -> None:
    """Write a commented configuration for your files, and check it."""
    from detmon.config import describe

    for path in (readings, *(stations or ())):
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder")
    zone = timezone or _machine_zone()
    inventory = [path.absolute() for path in stations or ()]
    chosen = {"": {"timezone": zone} | ({"inventory": inventory} if inventory else {}), "sources": _source(readings)}
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(describe.example(chosen))
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}; name another file with --out") from None
    typer.echo(f"Wrote {out}" + ("." if timezone else f", with this machine's time zone, {zone}."))
    check(out)
    typer.echo(f"Next: fill in [mail], then: detmon run --config {out}")


@app.command()
def check(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The daemon's configuration.")] = Path("detmon.toml"),
) -> None:
    """Check the configuration, inventory and rules, and try each source. Exits 2 if there is an error."""
    from detmon import logs, preflight

    found = preflight.check(config)
    for label, lines in (("ok", found.facts), ("warning", found.warnings), ("error", found.errors)):
        for line in lines:
            typer.echo(logs.redact(f"{label:8} {line}"), err=label == "error")
    if found.errors:
        raise InputError(f"correct the above, then: detmon check --config {config}")


def _machine_zone() -> str:
    from zoneinfo import available_timezones

    name = os.environ.get("TZ", "").lstrip(":") or str(Path("/etc/localtime").resolve()).rpartition("zoneinfo/")[2]
    if name not in available_timezones():
        raise InputError("this machine's time zone cannot be told; give one, as in --timezone America/Chicago")
    return name


def _source(readings: Path) -> dict[str, Any]:
    """A file stands for all in its folder whose names differ from its own in the digits only."""
    if readings.is_dir():
        nested = not any(path.is_file() for path in readings.iterdir()) and any(readings.iterdir())
        return {"type": "folder", "path": readings.absolute()} | ({"subfolders": True} if nested else {})
    pattern = re.sub(r"\d+(?:[-_.T:]\d+)*", "*", glob.escape(readings.name))
    return {"type": "folder", "path": readings.absolute().parent, "pattern": pattern}
