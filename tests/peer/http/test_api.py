"""The API of a real daemon."""

import gzip
import json
import socket
from contextlib import closing
from http.client import HTTPConnection, HTTPResponse
from urllib.parse import quote, urlsplit

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from support.processes import Processes, assert_nothing_more_is_taken, command, http, wait_for
from support.tasks import TALL, make_task, people

TOKEN = "correct-horse"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    (folder / "task.toml").write_text(make_task(period=0.01).to_toml())
    with Processes(folder) as processes:
        daemon = processes.daemon(folder / "task.toml", "state", "--capacity", 6).ready()
        assert http(f"{daemon.url}/readyz")[0] == 503
        assert http(f"{daemon.url}/v1/predict", {"instances": [TALL]})[0] == 503
        for record in people(6):
            http(f"{daemon.url}/v1/records", record)
        wait_for(lambda: daemon.status()["model_age"] >= 36)
        yield daemon.url
        assert "ERROR" not in daemon.log


def check_against_description(url, method, path, body=None):
    description = http(f"{url}/openapi.json")[1]
    operation, named = description["paths"][path][method], {"components": description["components"]}
    status, answer = http(url + path, body, method.upper())
    [content] = operation["responses"][str(status)]["content"].values()
    jsonschema.validate(answer, content.get("schema", {}) | named)
    if body is not None:
        schema = operation["requestBody"]["content"]["application/json"]["schema"]
        is_valid = jsonschema.Draft202012Validator(schema | named).is_valid(body)
        assert status == 200 or not is_valid or "leave out voted" in answer["error"]
    return status


def test_every_route_keeps_to_its_description(url):
    description = http(f"{url}/openapi.json")[1]
    paths, named = description["paths"], {"components": description["components"]}
    readable = [path for path, methods in paths.items() if "get" in methods]
    assert {check_against_description(url, "get", path) for path in readable} == {200}
    assert check_against_description(url, "post", "/v1/records", people(1)[0]) == 200
    assert check_against_description(url, "post", "/v1/records", {"features": TALL}) == 400
    many = {"records": [record | {"id": n} for n, record in enumerate(people(6))]}
    assert check_against_description(url, "post", "/v1/records", many) == 200
    assert check_against_description(url, "post", "/v1/records", many | people(1)[0]) == 400
    assert check_against_description(url, "delete", "/v1/records/{id}") == 404
    for path in ("/v1/model", "/v1/status"):
        [content] = paths[path]["get"]["responses"]["200"]["content"].values()
        jsonschema.validate(http(f"{url}{path}?personal=true")[1], content["schema"] | named)


VALUES = (
    st.none()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.integers()
    | st.text(max_size=3)
)
INSTANCES = (
    st.lists(VALUES, max_size=3) | st.dictionaries(st.sampled_from([*TALL, "x"]), VALUES) | VALUES
)


@given(
    st.fixed_dictionaries(
        {"instances": st.lists(INSTANCES, max_size=2)},
        optional=dict.fromkeys(("voted", "personal", "explain"), st.booleans() | VALUES)
        | {"threshold": st.floats(-0.1, 1.1) | VALUES},
    )
)
def test_any_question_is_answered_as_described(url, body):
    assert check_against_description(url, "post", "/v1/predict", body) in (200, 400)


def test_metrics_parse(url):
    families = text_string_to_metric_families(http(f"{url}/metrics")[1])
    assert {family.name: family.samples[0].value for family in families}["gossip_records"] == 6


@pytest.mark.parametrize(
    ("path", "body", "status", "message"),
    [
        ("/v1/predict", b"{", 400, "not valid JSON"),
        ("/v1/predict", b'{"instances": [[NaN, 1]]}', 400, "not valid JSON"),
        ("/v1/predict", b'{"instances": [[1e999, 1]]}', 400, "expected a number"),
        ("/v1/predict", b"[" * 100_000, 400, "recursion limit"),
        ("/v1/predict", [], 400, "JSON object"),
        ("/v1/predict", {"instances": [[1, 2]] * 10_001}, 400, "at most 10000"),
        ("/v1/predict", {"instances": [{"hieght": 1}]}, 400, "did you mean 'height'"),
        ("/v1/predict", b" " * (9 << 20), 413, "8 MiB"),
        ("/v1/records", {"features": TALL, "label": "larg"}, 400, "did you mean 'large'"),
        ("/v1/predict", {"instances": [], "threshold": 50}, 400, "from 0 to 1"),
        ("/v1/predict", {"instances": [], "voted": True, "explain": True}, 400, "leave out voted"),
        ("/v1/model.onnx?threshold=high", None, 400, "threshold: Input should be a valid number"),
        ("/v1/model.onnx?threshold=nan", None, 400, "from 0 to 1"),
        ("/v1/model?voters=perhaps", None, 400, "voters: Input should be a valid boolean"),
        ("/v1/records", people(1)[0] | {"id": ""}, 400, "an id is"),
        ("/v1/records", {"records": [*people(3), {"features": TALL}]}, 400, "records[3]: a record"),
        ("/v1/records", {"records": people(1) * 10_001}, 400, "at most 10000"),
        ("/v1/records/7", None, 405, "method"),
        ("/v1/predict", None, 405, "method"),
        ("/v1/predict", b'{"instances": [{"height": 1, "height": 2}]}', 400, 'key "height"'),
        ("/v1/records", b'{"features": [1, 2], "label": "small", "label": "large"}', 400, "label"),
        ("/v1/records", {"records": [], "upload": "none"}, 400, "send it again"),
        ("/v1%2Fstatus", None, 404, "no such route"),
        ("/nowhere", None, 404, "no such route"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_is_explained(url, path, body, status, message):
    answer = http(url + path, body)
    assert answer[0] == status
    assert message in answer[1]["error"]


def connect(url):
    return socket.create_connection((urlsplit(url).hostname, urlsplit(url).port), 30)


def answer_on(sock):
    with HTTPResponse(sock) as answer:
        answer.begin()
        assert answer.headers.get_content_type() == "application/json"
        return answer.status, json.load(answer)


@pytest.mark.parametrize(
    ("head", "message"),
    [
        (f"GET / HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\r", "not valid HTTP"),
        (f"GET / HTTP/1.1\r\nAuthorization : Bearer {TOKEN}", "not valid HTTP"),
        (f"GET / HTTP/1.1\r\nAuthorization: Bearer {TOKEN * 700}", "too long"),
        (f"GET /?{TOKEN * 700} HTTP/1.1", "too long"),
        (f"POST / HTTP/1.1\r\nContent-Length: {TOKEN}", "not valid HTTP"),
        (TOKEN, "not valid HTTP"),
    ],
    ids=lambda value: value[:40],
)
def test_what_is_not_http_gets_a_json_error_that_quotes_nothing(url, head, message):
    with connect(url) as sock:
        sock.sendall(f"{head}\r\nHost: localhost\r\n\r\n".encode())
        status, answer = answer_on(sock)
    assert status == 400
    assert message in answer["error"]
    assert TOKEN not in answer["error"]


def test_a_compressed_body_is_refused_as_such(url):
    body, route = json.dumps({"instances": []}).encode(), f"{url}/v1/predict"
    refused = http(route, gzip.compress(body), headers={"Content-Encoding": "gzip"})
    assert refused == (415, {"error": "the body must not be compressed"})
    assert http(route, body, headers={"Content-Encoding": "identity"})[0] == 200


# What Java 17's HttpClient sends by default.
JAVA_HEAD = (
    b"POST /v1/predict HTTP/1.1\r\n"
    b"Connection: Upgrade, HTTP2-Settings\r\n"
    b"Content-Length: 26\r\n"
    b"Host: 127.0.0.1:7471\r\n"
    b"HTTP2-Settings: AAEAAEAAAAIAAAAAAAMAAAAAAAQBAAAAAAUAAEAAAAYABgAA\r\n"
    b"Upgrade: h2c\r\n"
    b"User-Agent: Java-http-client/17.0.15\r\n\r\n"
)


@pytest.mark.parametrize("in_one_piece", [True, False])
def test_a_request_that_offers_http_2_keeps_its_body(url, in_one_piece):
    body = b'{"instances": [[195, 95]]}'
    with connect(url) as sock:
        for _ in range(2):
            sock.sendall(JAVA_HEAD + body * in_one_piece)
            if not in_one_piece:
                http(f"{url}/healthz")  # by its answer, the head has been read
                sock.sendall(body)
            status, answer = answer_on(sock)
            assert (status, len(answer.get("predictions", ()))) == (200, 1)


def test_a_client_that_waits_before_its_body_is_told_to_go_on(url):
    body, where = json.dumps({"instances": [TALL]}).encode(), urlsplit(url)
    head = f"POST /v1/predict HTTP/1.1\r\nHost: {where.netloc}\r\nExpect: 100-continue\r\n"
    with connect(url) as sock:
        sock.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode())
        assert sock.recv(1000) == b"HTTP/1.1 100 Continue\r\n\r\n"
        sock.sendall(body)
        assert sock.recv(1000).startswith(b"HTTP/1.1 200")


def test_a_client_that_is_refused_before_its_body_must_connect_again(url):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=30)
    connection.request("POST", "/nowhere", headers={"Expect": "100-continue", "Content-Length": 9})
    answer = connection.getresponse()
    assert (answer.status, answer.will_close) == (404, True)
    answer.close()


@pytest.mark.parametrize(("mebibytes", "status"), [(7, 200), (9, 413)])
def test_a_chunked_body_has_the_same_limit(url, mebibytes, status):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=30)
    connection.request("POST", "/v1/predict", [b'{"instances": []}', *[b" " * 2**20] * mebibytes])
    assert connection.getresponse().status == status
    connection.close()


def test_head_works_and_a_wrong_method_is_told_the_right_ones(url):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=30)
    for path, status, allowed in [("/healthz", 200, None), ("/v1/predict", 405, "POST")]:
        connection.request("HEAD", path)
        answer = connection.getresponse()
        assert (answer.status, answer.headers["Allow"], answer.read()) == (status, allowed, b"")
    connection.close()


@pytest.mark.parametrize(
    "headers",
    [{"Origin": "http://site.example"}, {"Origin": "null"}, {"Host": "site.example:7471"}],
)
def test_a_web_page_can_neither_read_nor_teach(url, headers):
    assert http(f"{url}/v1/model", headers=headers)[0] == 403
    assert http(f"{url}/v1/records", people(1)[0], headers=headers)[0] == 403


@pytest.mark.parametrize("public", [False, True])
def test_a_token_guards_all_but_health_and_public_prediction(
    processes, task_file, tmp_path, public
):
    (tmp_path / "token").write_text(TOKEN + "\n")
    flags = ["--token-file", tmp_path / "token", *["--public-predict"] * public]
    daemon = processes.daemon(task_file, "state", *flags).ready()
    right, wrong = ({"Authorization": f"Bearer {token}"} for token in (TOKEN, TOKEN + "é"))
    assert http(f"{daemon.url}/v1/records", people(1)[0], headers=right)[0] == 200
    for path, methods in http(f"{daemon.url}/openapi.json", headers=right)[1]["paths"].items():
        is_open = path in ("/healthz", "/readyz") or (public and path == "/v1/predict")
        for method in methods:
            body = {"instances": []} if method == "post" else None
            assert http(daemon.url + path, body, method.upper(), wrong)[0] == (
                200 if is_open else 401
            )
    personal = f"{daemon.url}/v1/predict", {"instances": [TALL], "personal": True}
    assert [http(*personal, headers=each)[0] for each in (None, wrong, right)] == [401, 401, 200]
    for path in ("/v1/%73tatus", "/healthz/../v1/status", "/healthz%2F..%2Fv1/status", "//metrics"):
        assert http(daemon.url + path)[0] == 401
    with closing(HTTPConnection(urlsplit(daemon.url).netloc, timeout=30)) as connection:
        connection.request("HEAD", "/v1/model")
        answer = connection.getresponse()
        assert (answer.status, answer.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert TOKEN not in daemon.log


def test_a_request_that_says_more_than_its_route_understands_changes_nothing(url):
    paths = http(f"{url}/openapi.json")[1]["paths"]
    bodies = {"/v1/predict": {"instances": [TALL]}, "/v1/records": people(1)[0]}
    routes = [
        (method.upper(), url + path, bodies[path] if method == "post" else None)
        for path, methods in paths.items()
        for method in methods
    ]
    assert_nothing_more_is_taken(routes)
    assert http(f"{url}/v1/model?voters=true&voters=false")[0] == 400
    assert http(f"{url}/v1/status")[1]["records"] == 6


def test_an_empty_body_or_object_says_nothing_more(url):
    for body in (None, b"", b"\n", {}):
        for record in people(6):
            assert http(f"{url}/v1/records", record)[0] == 200
        assert http(f"{url}/v1/records", body, "DELETE") == (200, {"records": 0})
    for record in people(6):
        http(f"{url}/v1/records", record)


def test_an_id_is_forgotten_whatever_its_characters(url):
    names = ["%FF", "a/b", "{c}", "..", "é ?#+"]
    records = [people(1)[0] | {"id": name} for name in names]
    assert http(f"{url}/v1/records", {"records": records})[0] == 200
    assert http(f"{url}/v1/records/%FF", method="DELETE")[0] == 400
    for name in names:
        assert http(f"{url}/v1/records/{quote(name, safe='')}", method="DELETE")[0] == 200
    assert http(f"{url}/v1/records", {"records": people(6)})[0] == 200


def test_metrics_give_the_version_and_count_predictions(url):
    def samples():
        families = text_string_to_metric_families(http(f"{url}/metrics")[1])
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}

    before = samples()
    for instances in ([TALL] * 3, [TALL] * 5000, [{"hight": 1}]):
        http(f"{url}/v1/predict", {"instances": instances})
    rise = {key: value - before[key] for key, value in samples().items()}
    assert rise["gossip_predictions_total",] == 5003
    assert rise["gossip_prediction_errors_total", "400"] == 1
    assert rise["gossip_prediction_errors_total", "503"] == 0
    assert rise["gossip_prediction_duration_seconds_bucket", "+Inf"] == 3
    assert rise["gossip_prediction_duration_seconds_sum",] > 0
    release = command("gossip-peer", "--version").stdout.strip()
    assert before["gossip_build_info", release] == 1
    assert http(f"{url}/v1/status")[1]["version"] == release
