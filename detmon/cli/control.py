"""Commands that ask or instruct a running daemon."""

import typer

app = typer.Typer()
