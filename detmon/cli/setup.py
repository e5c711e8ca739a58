"""Commands that write and check a configuration."""

import typer

app = typer.Typer()
