"""The command that builds and sends the daily report."""

import typer

app = typer.Typer()
