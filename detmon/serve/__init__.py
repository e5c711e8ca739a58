"""The daemon's one HTTP port: health, metrics, pages and the API."""

from detmon.serve.app import create_app
from detmon.serve.server import Server

__all__ = ["Server", "create_app"]
