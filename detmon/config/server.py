"""The [server] table."""

from pydantic import Field

from detmon.config.base import Section


class ServerSettings(Section):
    """The HTTP server and its metrics."""

    host: str = "127.0.0.1"
    """The address to listen on. "0.0.0.0" opens the port to other machines."""
    port: int = Field(9330, ge=0, le=65535)
    """0 lets the system choose a free one."""

    @property
    def url(self) -> str:
        """Where a program on the same machine finds the daemon."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"
