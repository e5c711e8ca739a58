"""Commands that run the daemon and look after its store."""

import typer

app = typer.Typer()
