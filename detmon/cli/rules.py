"""The command that lists and explains the rules."""

import typer

app = typer.Typer()
