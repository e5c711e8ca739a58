"""The [server] table."""

from typing import Literal

from pydantic import Field

from detmon.config.base import Section
from detmon.config.secrets import Secret


class ServerSettings(Section):
    """The HTTP server and its metrics."""

    host: str = "127.0.0.1"
    """The address to listen on. "0.0.0.0" opens the port to other machines."""
    port: int = Field(default=9330, ge=0, le=65535)
    """0 lets the system choose a free one."""
    token: Secret | None = None
    """The operators' token. Without one, commands such as `detmon control mute` are refused."""
    read_token: Secret | None = None
    """If set, pages, metrics and the API need this token or the operators'."""
    max_push_megabytes: float = Field(default=64, gt=0)
    """The largest request that a push source accepts."""
    metrics_by: Literal["corridor", "station", "lane"] = "corridor"
    """How finely the metrics count lanes. Station and lane add that many series, and slow a scrape in proportion."""

    @property
    def url(self) -> str:
        """Where a program on the same machine finds the daemon."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"
