"""Commands that work on archives."""

import typer

app = typer.Typer()
