"""Serves the page with Tornado.

A tab gets its data over a WebSocket. It asks for each frame once it has drawn the last, so nothing queues
for a slow tab. Actions are POST requests, which work even while the WebSocket is down.
"""

from __future__ import annotations

import asyncio
import itertools
import logging
import secrets
import time
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress
from typing import Annotated, Any, Literal

import msgspec
import orjson
from tornado import httpserver, iostream, netutil, web, websocket

from hil.devices.url import Socket
from hil.errors import InputError
from hil.live import markup
from hil.live.access import Access
from hil.live.history import SLICES, SPANS_S
from hil.live.refusal import ActionRefused
from hil.live.station import Station
from hil.messaging.notes import NoteText

FRAME_S = SPANS_S[0] / SLICES
MOST_TABS = 64
MOST_CONNECTIONS = 192
"""Beside the WebSockets of the tabs."""

_MOST_BYTES = 32 * 1024
_PING_S = 20
_HIDDEN_EVERY = 5
"""A tab in the background gets one frame of this many."""
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; "
    "img-src data:; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class _FrameRequest(msgspec.Struct):
    span_s: int
    chosen: Annotated[int, msgspec.Meta(ge=0)]
    first: int
    """The first slice of the plots that the tab lacks."""
    revision: int
    """That of the events that the tab has."""
    asked_s: float
    """On the tab's own clock. It is sent back, so that the tab can tell how old a frame is."""
    hidden: bool


class _Numbered(msgspec.Struct):
    number: int


class _Note(msgspec.Struct):
    text: NoteText


class _SetPoint(msgspec.Struct):
    inverter: str
    units: Literal["si", "pu"]
    p: str = ""
    q: str = ""


class Site:
    def __init__(self, station: Station, access: Access, stop_command: str) -> None:
        self.station, self.access, self.instance = station, access, secrets.token_hex(8)
        self.html = markup.page_html(station.bench, station.agents, self.instance, stop_command)
        self.script = markup.script()
        self.tabs: dict[_Frames, _FrameRequest | None] = {}
        """Each with its request, while it waits for a frame."""
        self._state = station.tick()

    async def keep_sending(self) -> None:
        clock = self.station.clock
        for count in itertools.count():
            self.refresh()
            for tab, request in list(self.tabs.items()):
                if request and (not request.hidden or count % _HIDDEN_EVERY == 0):
                    self.send_frame(tab)
            # Each frame falls in the middle of a slice of the plots.
            await asyncio.sleep(FRAME_S - (clock.now() - FRAME_S / 2) % FRAME_S)

    def refresh(self) -> None:
        self._state = self.station.tick()

    def send_frame(self, tab: _Frames) -> None:
        """Answers the tab's request. Without one, as for the last frame, it sends no events and no plots."""
        station, request = self.station, self.tabs[tab]
        frame = {"instance": self.instance, **self._state, "sent_s": time.monotonic(), "asked_s": 0.0}
        if request:
            frame["asked_s"], frame["revision"] = request.asked_s, station.log.revision
            frame["events"] = station.log.since(request.revision)
        if request and not request.hidden:
            frame["traces"] = station.agents.history.traces(request.span_s, request.chosen, request.first)
        self.tabs[tab] = None
        with suppress(websocket.WebSocketClosedError):
            tab.unsent = tab.write_message(orjson.dumps(frame, option=orjson.OPT_SERIALIZE_NUMPY))
            tab.unsent.add_done_callback(lambda done: done.cancelled() or done.exception())


class _Guarded(web.RequestHandler):
    needs_token = True

    def initialize(self, site: Site) -> None:
        self.site = site

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    @property
    def admitted(self) -> bool:
        access = self.site.access
        cookie = self.get_cookie(access.cookie_name) or ""
        return access.admits(cookie, self.request.headers.get("Authorization", ""))

    def prepare(self) -> None:
        access, headers = self.site.access, self.request.headers
        host = headers.get("Host", "")
        if not access.known_host(host):
            self.answer(403, "The page is not served under this host name. Use the address that was printed.")
        elif not access.same_origin(headers.get("Origin"), host):
            self.answer(403, "The request came from another site.")
        elif self.needs_token and not self.admitted:
            self.answer(401, "The page needs its token. Reload it.")

    def answer(self, status: int, message: str) -> None:
        self.set_status(status)
        self.finish({"message": message})


class _Page(_Guarded):
    needs_token = False

    def get(self) -> None:
        self.set_status(200 if self.admitted else 401)
        self.finish(self.site.html if self.admitted else markup.login_html(refused=False))


class _Login(_Guarded):
    needs_token = False

    def post(self) -> None:
        access = self.site.access
        if access.is_token(self.get_body_argument("token", "")):
            self.set_cookie(access.cookie_name, access.session, httponly=True, samesite="Strict")
            self.redirect("/", status=303)
        else:
            self.set_status(401)
            self.finish(markup.login_html(refused=True))


class _Script(_Guarded):
    def get(self) -> None:
        self.set_header("Content-Type", "text/javascript; charset=utf-8")
        self.finish(self.site.script)


class _Action(_Guarded):
    async def post(self, action: str) -> None:
        # Another site's form cannot send this type, and its script would have to ask first.
        if self.request.headers.get("Content-Type", "").partition(";")[0].strip() != "application/json":
            return self.answer(415, "An action must be sent as application/json.")
        try:
            self.answer(200, await self._carry_out(action))
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            self.answer(400, f"The request is malformed: {error}")
        except ActionRefused as refusal:
            self.answer(409, str(refusal))
        return None

    async def _carry_out(self, action: str) -> str:
        station, body = self.site.station, self.request.body
        if action == "stop":
            return station.press_stop()
        if action == "note":
            return await station.add_note(msgspec.json.decode(body, type=_Note).text)
        if action == "set-point":
            typed = msgspec.json.decode(body, type=_SetPoint)
            return await station.send_set_point(typed.inverter, typed.p, typed.q, typed.units)
        number = msgspec.json.decode(body, type=_Numbered).number
        return station.clear_stop(number) if action == "clear" else station.confirm_prompt(number)


class _Frames(_Guarded, websocket.WebSocketHandler):
    unsent: asyncio.Future[None] | None = None

    def open(self, *_: str, **__: str) -> None:
        if len(self.site.tabs) >= MOST_TABS:
            self.close(1013, f"{MOST_TABS} tabs are open already. Close some.")
        else:
            self.set_nodelay(True)
            self.site.tabs[self] = None

    def on_message(self, message: str | bytes) -> Awaitable[None] | None:
        try:
            request = msgspec.json.decode(message, type=_FrameRequest)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            request = None
        if (
            not request
            or request.span_s not in SPANS_S
            or request.chosen >= len(self.site.station.bench.devices)
        ):
            self.close(1003, "The request for a frame is malformed.")
        elif self in self.site.tabs:
            return self._wait_for_frame(request)
        return None

    async def _wait_for_frame(self, request: _FrameRequest) -> None:
        """Tornado reads no more from this tab meanwhile, so one that asks without reading gains nothing."""
        if self.unsent:
            await asyncio.wait([self.unsent])
        if self in self.site.tabs:
            earlier, self.site.tabs[self] = self.site.tabs[self], request
            self.site.station.attended()
            if earlier and earlier.hidden and not request.hidden:  # The tab has just come to the front.
                self.site.send_frame(self)

    def on_close(self) -> None:
        self.site.tabs.pop(self, None)


class _Server(httpserver.HTTPServer):
    """Closes the oldest connection when there are too many, so that a new one for the stop always gets in."""

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        super().initialize(*args, **kwargs)
        self._streams: list[iostream.IOStream] = []

    def handle_stream(self, stream: iostream.IOStream, address: tuple[Any, ...]) -> None:
        if len(self._streams) >= MOST_CONNECTIONS:
            self._streams.pop(0).close()
        self._streams.append(stream)
        super().handle_stream(stream, address)

    def on_close(self, server_conn: Any) -> None:
        """Tornado also calls this when a connection becomes a WebSocket."""
        with suppress(ValueError):
            self._streams.remove(server_conn.stream)
        super().on_close(server_conn)


@asynccontextmanager
async def serve(station: Station, where: Socket, stop_command: str) -> AsyncIterator[asyncio.Task[None]]:
    """Yields the task that sends the frames, which ends only by an error."""
    site = Site(station, Access(where), stop_command)
    try:
        sockets = netutil.bind_sockets(where.port, where.host)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"the live page cannot listen on port {where.port} of {where.host}: {cause}. Give another."
        ) from None
    routes: list[Any] = [
        (path, handler, {"site": site})
        for path, handler in (
            ("/", _Page),
            ("/login", _Login),
            (r"/live\.js", _Script),
            ("/frames", _Frames),
            ("/(stop|clear|done|note|set-point)", _Action),
        )
    ]
    for name in ("tornado.access", "tornado.general"):  # They would print a line for each refused request.
        logging.getLogger(name).disabled = True
    application = web.Application(
        routes, websocket_max_message_size=_MOST_BYTES, websocket_ping_interval=_PING_S
    )
    server = _Server(application, max_body_size=_MOST_BYTES, idle_connection_timeout=60, body_timeout=10)
    server.add_sockets(sockets)
    sending = asyncio.create_task(site.keep_sending())
    try:
        yield sending
    finally:
        sending.cancel()
        server.stop()
        await asyncio.sleep(FRAME_S)  # Lets the tabs ask for the last events.
        site.refresh()
        for tab in list(site.tabs):
            site.send_frame(tab)
            tab.close(1001)
        await asyncio.sleep(FRAME_S)
        await server.close_all_connections()
