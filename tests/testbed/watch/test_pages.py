"""`watch`, its dashboard and the reports, in a real browser."""

import csv
import json
import re
import shutil
import socket
import time

import pytest
from playwright.sync_api import expect, sync_playwright

from gossip_learning import testbed
from support import datagrams
from support.containers import free_port
from support.processes import assert_nothing_more_is_taken, command, http, testbed_json, wait_for
from support.tasks import make_task, people

HOSTILE = '<img src=x onerror="document.title=1">$\\frac$'
FEATURES = [*make_task().to_dict()["features"], {"name": HOSTILE}]
TASK = make_task(name=HOSTILE, features=FEATURES, period=0.05)
RECORDS_EACH = 4


@pytest.fixture
def page():
    browser_path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not browser_path:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=30_000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=browser_path) as browser,
    ):
        tab, problems, requests = browser.new_page(), [], []
        tab.on("pageerror", lambda error: problems.append(error))
        tab.on("request", lambda request: requests.append(request.url))
        yield tab
        assert problems == []
        assert all(
            url.startswith(("http://127.0.0.1:", "file:", "data:", "blob:")) for url in requests
        )


@pytest.fixture
def swarm(processes, tmp_path):
    """Three taught daemons behind a proxy, and the arguments that watch them."""
    (tmp_path / "task.toml").write_text(TASK.to_toml())
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, people(40, seed=1))))
    proxy = processes.start(
        "gossip-testbed", "proxy", "--listen=127.0.0.1:0", "--control=127.0.0.1:0"
    )
    via, control = proxy.expect(r"relaying on (\S+) .* control on (\S+)").groups()
    daemons, options = [], ["--via", via, "--capacity", RECORDS_EACH]
    for n in range(3):
        join = ["--join", daemons[0].address] if daemons else []
        daemons.append(processes.daemon(tmp_path / "task.toml", str(n), *options, *join).ready())
        http(f"{daemons[-1].url}/v1/records", {"records": people(RECORDS_EACH, seed=n)})
    for daemon in daemons:
        daemon.expect("ready to predict")
    rows = ["--test", tmp_path / "rows.jsonl", "--train", tmp_path / "rows.jsonl"]
    return daemons, control, ["watch", "--interval", 0.2, *rows]


def check_the_charts(page):
    expect(page.locator("#chart path.band").last).to_have_attribute("d", re.compile("L.*Z"))
    expect(page.locator("#rates path.received").last).to_have_attribute("d", re.compile("L"))
    expect(page.locator("#chart line.event")).to_have_count(1)
    page.get_by_label("Horizontal axis").select_option("seconds")
    mark = page.evaluate("document.querySelector('#chart circle.mark').getBoundingClientRect()")
    page.mouse.move(mark["x"] + mark["width"] / 2, mark["y"] + 50)
    expect(page.locator("#values")).to_contain_text(re.compile(r"mean \d.*best \d.*sent \d.*B/s"))
    page.mouse.move(0, 0)
    expect(page.locator("#values")).to_be_hidden()
    page.locator("#charts").press("Home")
    expect(page.locator("#values")).to_contain_text(" · 0 s · ")


def check_that_a_late_fault_is_enlarged(page, url):
    state = http(f"{url}/api/state")[1]
    blank = dict.fromkeys(state["curve"][0])
    state["curve"] = [
        blank
        | {"cycle": n, "seconds": n, "up": 3, "events": ["drop 0 to 0.5"] * (n == 760)}
        | {"error": 0.7 if n < 20 else 0.03 if n < 760 else 0.05}
        | {"sent_per_second": 90 if n < 8 else 1, "sharing": "learning" if n < 600 else "resting"}
        for n in range(4, 804, 4)
    ]
    page.route("**/api/state", lambda route: route.fulfill(json=state))
    page.get_by_label("Horizontal axis").select_option("log")
    expect(page.locator("#sharing")).to_have_text("resting")
    expect(page.locator("#phases text")).to_have_text(["learning", "resting"])
    chart, event, error, rates, sent = page.evaluate(
        """["#chart", "#chart .event", "#chart .error", "#rates", "#rates .sent"].map((part) =>
            [...document.querySelectorAll(part)].at(part.endsWith("sent") ? 0 : -1)
            .getBoundingClientRect())"""
    )
    assert error["right"] - event["x"] > chart["width"] / 4
    assert error["height"] > chart["height"] / 4
    assert sent["top"] > rates["top"]
    expect(page.locator("#rates")).to_contain_text("cut off: up to 90")
    page.unroute("**/api/state")


def check_the_peers(page, daemons, control):
    status = daemons[2].status()
    name = f"{status['host'].partition('.')[0]}:{daemons[2].url.rpartition(':')[2]}"
    cells = page.locator("#peers tr", has_text=name).locator("td")
    sharing = re.compile("learning|resting")
    expect(cells).to_contain_text([name, "0.000", str(RECORDS_EACH), sharing, status["version"]])
    expect(page.locator("#groups")).to_have_text("one group")
    assert http(f"{control}/v1/faults", {"partition": [[daemons[2].address]]}, "PATCH")[0] == 200
    expect(page.locator("#events li").first).to_contain_text("partition none to 1 listed group")
    expect(page.locator("#groups")).to_have_text("2 groups with no link between them")
    expect(page.locator("#views > g", has_text=name).locator(".peer")).to_have_count(1)
    expect(cells.last).to_contain_text(re.compile("nothing arrives|cannot keep up"))
    daemons[2].kill()
    expect(page.locator("#peers tr").first).to_contain_text(f"{name}○ down")
    expect(page.locator("#events li").first).to_contain_text(f"1 peer left: {name}")


def check_that_what_peers_say_stays_text(page, url):
    state = http(f"{url}/api/state")[1]
    state["peers"][0] |= dict.fromkeys(("name", "version", "problem"), HOSTILE)
    state["curve"][-1]["events"] = [HOSTILE]
    page.route("**/api/state", lambda route: route.fulfill(json=state))
    expect(page.locator("#peers td", has_text=HOSTILE)).to_have_count(3)
    page.locator("#charts").press("End")
    for part in ("#events", "#values", "#views", "#peer"):
        expect(page.locator(part)).to_contain_text(HOSTILE)
    expect(page.locator("img")).to_have_count(0)
    page.unroute("**/api/state")


def test_the_dashboard_shows_steers_and_asks(swarm, processes, page):
    daemons, control, arguments = swarm
    urls = [daemon.url for daemon in daemons]
    watch = processes.start(
        "gossip-testbed", *arguments, *urls, "--proxy", control, "--dashboard=127.0.0.1:0"
    )
    url = watch.expect(r"dashboard on (\S+)")[1]
    page.goto(url)
    expect(page.locator("#up")).to_have_text("3 of 3")
    expect(page.locator("#error")).to_have_text("0.000")
    expect(page.locator("#chart path.error")).to_have_count(1)
    expect(page.locator("#sharing")).to_have_text(re.compile("learning|resting"))
    expect(page.locator("#swarm")).to_have_text(HOSTILE)
    expect(page.locator("img")).to_have_count(0)

    expect(page.get_by_label("height")).not_to_have_value("")
    page.get_by_label("height").fill("tall")
    page.get_by_role("button", name="Predict").click()
    expect(page.locator("#answer")).to_contain_text("'height': expected a number")
    page.get_by_label("height").fill("196")
    page.get_by_label("weight").fill("99")
    page.get_by_role("button", name="Predict").click()
    expect(page.locator("#answer strong")).to_have_text("large")

    noise = datagrams.slice_of(age=10_000, weights=[9, -9] * 4, step=1)
    forged = datagrams.fields(stamp=int(time.time() * 1000), v4=b"", slices=[noise])
    with socket.socket(type=socket.SOCK_DGRAM) as faulty:
        faulty.bind(("127.0.0.1", 0))
        name = f"127.0.0.1:{faulty.getsockname()[1]}"
        for host, port in (daemon.address.split(":") for daemon in daemons):
            faulty.sendto(datagrams.frame(forged, TASK), (host, int(port)))
        expect(page.locator("#suspects tr", has_text=name).locator("td")).to_have_text(
            [name, "3", "3"]
        )
    daemons[0].expect(f"refused a model from {name}")

    page.get_by_label("Drop").fill("40")
    page.get_by_role("button", name="Apply").click()
    wait_for(lambda: http(f"{control}/v1/faults")[1]["faults"]["drop"] == 0.4)
    expect(page.locator("#events")).to_contain_text("drop 0 to 0.4")
    check_the_charts(page)
    check_that_a_late_fault_is_enlarged(page, url)
    check_the_peers(page, daemons, control)
    check_that_what_peers_say_stays_text(page, url)

    assert http(f"{url}/api/state", headers={"Host": "site.example"})[0] == 403
    assert (
        http(f"{url}/api/faults", {"drop": 1}, "PATCH", {"Origin": "http://site.example"})[0] == 403
    )
    assert http(f"{url}/api/predict", {"peer": control, "features": {}})[0] == 400
    paths = "/ /app.js /healthz /api/state /api/curve.csv /api/task /api/example /api/faults"
    assert_nothing_more_is_taken(
        [
            *(("GET", url + path, None) for path in paths.split()),
            ("PATCH", f"{url}/api/faults", {"drop": 1}),
            ("POST", f"{url}/api/predict", {"peer": urls[0], "features": {}}),
        ]
    )
    assert http(f"{control}/v1/faults")[1]["faults"]["drop"] == 0.4
    watch.terminate()
    expect(page.locator("#connection")).to_contain_text("connection lost")


def test_a_visitor_who_is_not_listed_is_asked_for_the_token(processes, page, tmp_path):
    (tmp_path / "token").write_text(token := "a-token-of-one-word")
    options = ["--open-dashboard", "--public-to=127.0.0.2", "--token-file", tmp_path / "token"]
    nobody = f"127.0.0.1:{free_port()}"
    watch = processes.start("gossip-testbed", "watch", nobody, "--dashboard=127.0.0.1:0", *options)
    page.goto(watch.expect(r"dashboard on (\S+)")[1])
    expect(page.locator("#connection")).to_contain_text("token needed; 127.0.0.1 is not in")
    page.get_by_label("needs its token").fill(token)
    page.get_by_role("button", name="Open").click()
    expect(page.locator("#up")).to_have_text("0 of 1")
    expect(page.locator("#login")).to_be_hidden()


def test_without_test_rows_the_estimates_stand_in(swarm, processes, page, tmp_path):
    urls, report = [daemon.url for daemon in swarm[0]], tmp_path / "r.html"
    options = ["--interval=0.2", "--dashboard=127.0.0.1:0", "--report", report]
    watch = processes.start("gossip-testbed", "watch", *urls, *options)
    page.goto(watch.expect(r"dashboard on (\S+)")[1])
    expect(page.locator("#estimated-peers")).to_have_text("3")
    expect(page.locator("#estimated-records")).to_have_text("12")
    expect(page.locator("#estimated-error")).to_have_text("\N{EN DASH}")  # too few records
    expect(page.locator("#chart")).to_contain_text("no estimate that they can trust")
    expect(page.locator("#similarity")).to_have_text(re.compile(r"\d"))
    expect(page.locator("#error")).to_be_hidden()
    expect(page.get_by_role("button", name="Fill from a test row")).to_be_hidden()
    page.locator("#peer").select_option(urls[0])
    page.get_by_label("height").fill("196")
    page.get_by_role("button", name="Predict").click()
    expect(page.locator("#answer strong")).to_have_text("large")
    watch.expect(r"cycle +estimated error +peers +records[^$]* - +3 +12 ")
    gauge = re.compile(r"^gossip_estimated_error (\S+)", re.MULTILINE)
    assert gauge.search(http(f"{urls[0]}/metrics")[1])[1] == "NaN"
    watch.terminate()
    watch.wait()
    page.goto(report.as_uri())
    expect(page.locator("body")).to_contain_text("Estimated peers")


def test_watch_finds_peers_in_a_file_and_by_name_and_records_the_curve(swarm, tmp_path):
    daemons, _, arguments = swarm
    daemons[2].kill()
    (tmp_path / "urls").write_text(f"# ours\n{daemons[1].url}\n\n{daemons[2].url}\n")
    name = daemons[0].url.replace("http://127.0.0.1", "localhost")
    outputs = [
        "--csv",
        tmp_path / "c.csv",
        "--out",
        tmp_path / "r.json",
        "--report",
        tmp_path / "r.html",
    ]
    result = testbed_json(
        *arguments, "--urls-file", tmp_path / "urls", "--dns", name, "--duration", 1, *outputs
    )
    health = {peer["url"]: peer["up"] for peer in result["peers"]}
    assert [health[daemon.url] for daemon in daemons] == [True, True, False]
    assert json.loads((tmp_path / "r.json").read_text()) == result
    with (tmp_path / "c.csv").open() as file:
        assert [float(row["error"]) for row in csv.DictReader(file)] == [
            p["error"] for p in result["curve"]
        ]


def test_a_report_stands_alone_and_keeps_names_as_text(tmp_path, page):
    rows = [{HOSTILE: r["features"]["height"], "label": r["label"]} for r in people(60)]
    (tmp_path / "d.jsonl").write_text("\n".join(map(json.dumps, rows)))
    done = command(
        "gossip-testbed", "simulate", "d.jsonl", "--cycles=10", "--report=r.html", cwd=tmp_path
    )
    assert done.returncode == 0
    page.goto((tmp_path / "r.html").as_uri())
    expect(page.locator("img")).to_have_count(1)
    assert page.evaluate("document.images[0].naturalWidth") > 500
    expect(page.locator("pre").first).to_contain_text("gossip-testbed simulate d.jsonl --cycles=10")
    expect(page.locator("body")).to_contain_text("<img src=x")


def test_a_studys_page_stands_alone_keeps_names_as_text_and_saves_its_plots(tmp_path, page):
    names = [HOSTILE, "=1+1"]
    rows = [
        dict.fromkeys(names, r["features"]["height"]) | {"label": r["label"]} for r in people(60)
    ]
    (data := tmp_path / "d.jsonl").write_text("\n".join(map(json.dumps, rows)))
    testbed.study(data, vary={"ignore": names}, seeds=2, cycles=3, jobs=1, out=tmp_path / "out")
    with (tmp_path / "out/results.csv").open() as file:
        assert {row["ignore"] for row in csv.DictReader(file)} == {HOSTILE, "'=1+1"}
    page.goto((tmp_path / "out/index.html").rename(tmp_path / "alone.html").as_uri())
    expect(page.locator("td").first).to_have_text(HOSTILE)
    assert [
        width > 400 for width in page.evaluate("[...document.images].map(i => i.naturalWidth)")
    ] == [True] * 4
    with page.expect_download() as download:
        page.get_by_text("Save as SVG").nth(1).click()
    assert download.value.suggested_filename == "error_by_bytes.svg"
    saved = download.value.path().read_text()
    assert saved == (tmp_path / "out/plots/error_by_bytes.svg").read_text()
    assert all(word in saved for word in ("central", "trivial", "PolyCollection"))
