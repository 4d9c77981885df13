"""A small blocking client of the JSON APIs, for the command line."""

import http.client
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import urlsplit

from gossip_learning.peer.http import MAX_BATCH, MAX_BODY
from gossip_learning.protocol.errors import InputError, counted, quoted

TIMEOUT = 30.0


def base_url(text: str) -> str:
    url = (text if "://" in text else f"http://{text}").rstrip("/")
    try:
        parts = urlsplit(url)
        is_host = re.fullmatch(r"[\w.:%-]+", parts.hostname or "")
        if parts.scheme in ("http", "https") and is_host and parts.port != 0:
            return url
    except ValueError:
        pass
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
            connection = connect(parts.netloc, timeout=TIMEOUT)
            try:
                connection.request(method, parts.path + path, body, self._headers)
                response = connection.getresponse()
                answer = json.loads(response.read())
            finally:
                connection.close()
        except OSError as error:
            raise InputError(f"no answer from {self._url}: {error.strerror or error}") from None
        except (http.client.HTTPException, ValueError):
            answer = None
        if not isinstance(answer, dict):
            raise InputError(f"{self._url} is not a gossip-learning server")
        if response.status == 401:
            raise InputError(f"{self._url} needs its token; give the right --token-file")
        if response.status != 200:
            raise InputError(str(answer.get("error", response.reason)))
        return answer

    def teach(self, records: Iterable[Any]) -> Any:
        """In as few requests as will hold them. Each request is one transaction."""
        taught = 0
        try:
            for batch in _batches(records):
                answer = self.call("POST", "/v1/records", {"records": batch})
                taught += len(batch)
        except InputError as error:
            done = f"; the first {counted(taught, 'record')} had been taught" * bool(taught)
            raise InputError(f"{error}{done}") from None
        return answer


def _batches(records: Iterable[Any]) -> Iterator[list[Any]]:
    batch: list[Any] = []
    room = whole = MAX_BODY - len('{"records": []}')
    for record in records:
        size = len(json.dumps(record)) + len(", ")
        if batch and (size > room or len(batch) == MAX_BATCH):
            yield batch
            batch, room = [], whole
        batch.append(record)
        room -= size
    yield batch
