"""Keeping web pages of other origins away from a server on loopback.

Any page that the user has open can send requests to 127.0.0.1. Prefect's CORS setting only hides the answers
from it, and its CSRF check would shut out programs that read the API without a token. So the requests are
told apart by the headers that a browser adds and a page cannot change.
"""

import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose

REFUSAL = (
    "This server refuses requests from other origins, and under other host names. To allow one, add its "
    "origin to PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS."
)


class SameOriginOnly:
    """ASGI middleware that answers 403 to a page of any origin but the server's own and the `trusted`."""

    def __init__(self, app: ASGIApp, port: int, trusted: set[str]) -> None:
        """Guard `app`, which listens on the loopback `port`. `trusted` holds other origins to allow."""
        self._app = app
        self._origins = trusted | {f"http://{host}:{port}" for host in ("127.0.0.1", "localhost")}
        self._host_names = {_host_name(origin) for origin in self._origins} - {""}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass an allowed request to the app. Answer any other with 403, or close its WebSocket."""
        app = self._app
        if scope["type"] != "lifespan" and not self._allows(Headers(scope=scope)):
            app = WebSocketClose() if scope["type"] == "websocket" else PlainTextResponse(REFUSAL, 403)
        await app(scope, receive, send)

    def _allows(self, headers: Headers) -> bool:
        """Return whether a request with these headers comes from a program or from a trusted page."""
        host = headers.get("host", "localhost")
        name = _host_name(f"//{host}")
        # A site can point its own name at 127.0.0.1 (DNS rebinding), and then has the server's origin.
        if name not in self._host_names and not _is_ip_address(name):
            return False
        if "origin" in headers:
            return headers["origin"] in self._origins or headers["origin"] == f"http://{host}"
        # Images, scripts and frames are fetched with no origin. A link that the user follows may pass.
        from_elsewhere = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        return not from_elsewhere or headers.get("sec-fetch-dest") == "document"


def _host_name(url: str) -> str:
    """Return a URL's host name, or "" if it has none or cannot be parsed."""
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


def _is_ip_address(name: str) -> bool:
    """Return whether a host's name is a literal IPv4 or IPv6 address."""
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
