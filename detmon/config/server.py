"""The [server] table."""

from detmon.config.base import Section


class ServerSettings(Section):
    """The HTTP server and its metrics."""
