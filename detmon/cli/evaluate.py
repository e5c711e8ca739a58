"""The command that compares methods on the user's own data."""

import typer

app = typer.Typer()
