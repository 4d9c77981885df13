"""A small blocking client of the JSON APIs, for the command line."""

import http.client
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from typing import Any
from urllib.parse import urlsplit

from gossip_learning.peer.http import MAX_BATCH, MAX_MARKS
from gossip_learning.protocol.errors import InputError, quoted

# Seconds. A small device may need minutes to store a large file.
TIMEOUT, TIMEOUT_OF_CHANGES = 30.0, 600.0


class NoAnswerError(InputError):
    """The request may or may not have been carried out."""


def base_url(text: str) -> str:
    url = (text if "://" in text else f"http://{text}").rstrip("/")
    with suppress(ValueError):
        parts = urlsplit(url)
        is_host = re.fullmatch(r"[\w.:%-]+", parts.hostname or "")
        if parts.scheme in ("http", "https") and is_host and parts.port != 0:
            return url
    raise InputError(f"{quoted(text)} is not a URL like http://127.0.0.1:7471")


class Client:
    """Follows no redirect and uses no proxy, so the token and records go nowhere else."""

    def __init__(self, url: str, token: str | None = None) -> None:
        self._url = base_url(url)
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"

    def call(self, method: str, path: str, content: Any = None) -> Any:
        parts = urlsplit(self._url)
        connect = (
            http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        )
        body = None if content is None else json.dumps(content).encode()
        try:
            with closing(connect(parts.netloc, timeout=TIMEOUT)) as connection:
                connection.connect()
                if method != "GET" and path.startswith("/v1/records"):
                    connection.sock.settimeout(TIMEOUT_OF_CHANGES)
                connection.request(method, parts.path + path, body, self._headers)
                response = connection.getresponse()
                answer = json.loads(response.read())
        except ConnectionRefusedError as error:
            raise InputError(f"no answer from {self._url}: {error.strerror}") from None
        except OSError as error:
            raise NoAnswerError(f"no answer from {self._url}: {error.strerror or error}") from None
        except (http.client.HTTPException, ValueError):
            answer = None
        if not isinstance(answer, dict):
            raise InputError(f"{self._url} is not a gossip-learning server")
        if response.status == 401:
            raise InputError(f"{self._url} needs its token; give the right --token-file")
        if response.status != 200:
            raise InputError(str(answer.get("error", response.reason)))
        return answer

    def upload(self, records: Iterable[Any]) -> dict[str, Any]:
        """Sends all but the last part, and returns that. The peer keeps none until it has it."""
        parts = batches(records, MAX_BATCH)
        body = {"records": next(parts)}
        for batch in parts:
            name = self.call("POST", "/v1/records", body | {"more": True})["upload"]
            body = {"records": batch, "upload": name}
        return body


def batches(items: Iterable[Any], most: int) -> Iterator[list[Any]]:
    """As many as surely fit a request. A mark takes a byte, so it is they that set the limit."""
    batch: list[Any] = []
    room = whole = MAX_MARKS - 200  # for the body's other keys
    for item in items:
        size = len(json.dumps(item)) + len(", ")
        if batch and (size > room or len(batch) == most):
            yield batch
            batch, room = [], whole
        batch.append(item)
        room -= size
    yield batch
