"""Uses the console in headless Chromium: as it is, and under a root path with tokens."""

import csv
import math
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote, urlencode

from playwright.sync_api import Browser, Page, Route, expect, sync_playwright
from support import BINARY, DEADLINE_SECONDS, URL, call

FEED = "check-console"
MARKUP = "<img src=x onerror=alert(1)>"
START_MS = 1_700_000_040_000
MINUTE_MS = 60_000
HOUR_MS = 60 * MINUTE_MS
MANY_SOURCES = 10_000
# Noon in Paris on the day before the clocks go forward.
SPRING_MS = 1_711_796_400_000


def fleet_sample(n: int, day: int) -> dict[str, object]:
    tags = {"region": ["east", "=west"][n % 2], "rack.id": f"r{n % 20}"}
    return {"ts": SPRING_MS + day * 24 * HOUR_MS, "source": f"host-{n}", "tags": tags, "data": {"sent": n * day}}


def load() -> None:
    samples = [
        {"ts": START_MS + n * MINUTE_MS, "source": source, "data": {"load": 50 + 40 * math.sin(n / 90), "a.b": n}}
        for n in range(1500)
        for source in ("web", 7)
    ]
    ops = [{"type": op, "config": {"data.load": True}} for op in ("max", "count")]
    rollup = {"type": "rollup", "config": {"document_period": {"hours": 1}, "rollup_ops": ops}}
    keyed = {"type": "raw", "config": {"id_factory": {"type": "source_time_document"}}}
    hostile = f"/feed/{FEED}/{quote(MARKUP, safe='')}"
    call("PUT", f"/feed/{FEED}/cpu/config", {"collection_period": {"hours": 12}}, expect=204)
    call("PUT", f"/feed/{FEED}/hourly/config", {"storage": rollup}, expect=204)
    call("PUT", f"{hostile}/config", {"storage": keyed}, expect=204)
    call("PUT", f"/feed/{FEED}/packed/config", {"storage": {"type": "packed"}}, expect=204)
    for channel in ("cpu", "hourly", "packed"):
        call("POST", f"/feed/{FEED}/{channel}/data", samples)
    call("PUT", f"/feed/{FEED}/fleet/config", {"storage": {"type": "packed"}}, expect=204)
    call("POST", f"/feed/{FEED}/fleet/data", [fleet_sample(n, day) for day in range(3) for n in range(MANY_SOURCES)])
    call("POST", f"{hostile}/data", {"ts": 1, "source": MARKUP, "data": {MARKUP: 2**60 + 1, "note": MARKUP}})
    call("POST", f"{hostile}/data", {"ts": 1, "source": MARKUP, "data": MARKUP}, expect=409)


@contextmanager
def visit(browser: Browser, url: str, base: str = URL) -> Iterator[Page]:
    """A fresh tab that must meet no script error, no refusal by its policy, no dialog, and ask only `base`."""
    page = browser.new_page(permissions=["clipboard-read", "clipboard-write"], timezone_id="Europe/Paris")
    page.set_default_timeout(DEADLINE_SECONDS * 1000)
    faults: list[str] = []
    allowed = (base, "blob:")
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("console", lambda line: None if "status of 401" in line.text else faults.append(line.text))
    page.on("request", lambda request: None if request.url.startswith(allowed) else faults.append(request.url))
    response = page.goto(url)
    assert response and "default-src 'none'" in response.headers["content-security-policy"]
    yield page
    page.context.close()
    assert not faults, faults


def link(channel: str) -> str:
    return f"{URL}/#{urlencode({'feed': FEED, 'channel': channel})}"


def check_chart(browser: Browser) -> None:
    with visit(browser, link("cpu")) as page:
        expect(page.locator("#tiles")).to_contain_text("3,000")
        expect(page.locator("#feeds a[aria-current]")).to_contain_text("lag 0")
        expect(page.locator("#legend")).to_have_text("data.load")
        expect(page.locator("#resolution")).to_contain_text("mean of each 5m")
        expect(page.locator("#panel tbody tr")).to_have_count(100)
        for choice in ("data.a.b", "web", "7"):
            page.get_by_role("button", name=choice, exact=True).click()
            expect(page.get_by_role("button", name=choice, exact=True)).to_have_attribute("aria-pressed", "true")
        expect(page.locator("#chart .trace")).to_have_count(4)

        box = page.locator("#chart").bounding_box()
        assert box
        page.mouse.move(box["x"] + 300, box["y"] + 100)
        expect(page.locator(".tip")).to_contain_text("web · data.load")
        page.mouse.down()
        page.mouse.move(box["x"] + 450, box["y"] + 100)
        page.mouse.up()
        expect(page.locator("#resolution")).to_contain_text("mean of each 1m")
        page.get_by_role("button", name="Copy link").click()
        expect(page.locator("#share")).to_have_text("Copied")
        shared, start = page.evaluate("navigator.clipboard.readText()"), page.locator("#from").input_value()

        page.get_by_role("link", name="Slices").click()
        expect(page.locator("#panel tbody tr")).to_have_count(3)
        page.get_by_role("button", name="1h", exact=True).click()
        expect(page.locator("#chart")).to_contain_text("No numbers in this range")
    with visit(browser, shared) as page:
        expect(page.locator("#chart .trace")).to_have_count(4)
        expect(page.locator("#from")).to_have_value(start)
    with visit(browser, link("hourly")) as page:
        expect(page.locator("#resolution")).to_contain_text("max of each 1h")
        expect(page.locator("#op option")).to_have_text(["max", "count"])
    with visit(browser, link("packed")) as page:
        expect(page.locator("#tiles")).to_contain_text("3,000")
        page.get_by_role("button", name="web", exact=True).click()
        expect(page.locator("#legend")).to_contain_text("web")
        expect(page.locator("#chart .trace")).to_have_count(1)


def downloaded(page: Page) -> list[list[str]]:
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    return list(csv.reader(download.value.path().read_text().splitlines()))


def check_search(browser: Browser) -> None:
    with visit(browser, link("fleet")) as page:
        expect(page.locator("#legend")).to_have_text("data.sent")
        expect(page.locator("#sources button")).to_have_text(["all"])
        search, found = page.get_by_role("combobox", name="Find a source"), page.locator("#add-source [role=option]")
        search.click()
        expect(page.locator("#add-source")).to_contain_text("The first 50")
        search.fill("host-999")
        expect(found).to_have_text(["host-999", *(f"host-999{digit}" for digit in range(10))])
        for key in ("ArrowDown", "ArrowDown", "Enter"):
            search.press(key)
        expect(page.locator("#legend")).to_have_text("host-9990")
        search.fill("host-4242")
        expect(found).to_have_count(1)
        found.click()
        expect(page.locator("#legend span")).to_have_text(["host-4242", "host-9990"])
        search.fill("nobody")
        expect(page.locator("#add-source")).to_contain_text("No sources start with this")


def check_lines_and_zones(browser: Browser) -> None:
    with visit(browser, link("fleet")) as page:
        caption, legend = page.locator("#resolution"), page.locator("#legend span")
        page.get_by_label("Show").select_option("max")
        expect(caption).to_contain_text("max of each")
        page.get_by_label("A line for each").select_option("source")
        expect(caption).to_contain_text("the 16 highest of 10,000 values of source")
        expect(legend).to_have_text([f"host-{n}" for n in range(MANY_SOURCES - 16, MANY_SOURCES)])
        page.get_by_label("A line for each").select_option(label="tags.rack.id")
        expect(legend).to_have_text([f"r{n}" for n in range(4, 20)])

        page.get_by_label("A line for each").select_option("tags.region")
        expect(legend).to_have_text(["=west", "east"])
        page.get_by_label("Show").select_option("rate")
        expect(caption).to_contain_text("rate of each day")
        page.get_by_label("Show").select_option("increase")
        expect(caption).to_contain_text("increase of each")
        page.get_by_label("Interval").select_option("day")
        expect(caption).to_contain_text("increase of each day · UTC")
        expect(page.locator("#subtitle")).to_contain_text("2024-03-30 11:00:00 to 2024-04-01 11:00:00 UTC")
        page.get_by_label("Zone").select_option("local")
        expect(caption).to_contain_text("Europe/Paris")
        expect(page.locator("#subtitle")).to_contain_text("2024-03-30 12:00:00 to 2024-04-01 13:00:00 Europe/Paris")
        midnights = [SPRING_MS + 12 * HOUR_MS, SPRING_MS + (12 + 23) * HOUR_MS]
        increases = {"'=west": sum(range(1, MANY_SOURCES, 2)), "east": sum(range(0, MANY_SOURCES, 2))}
        expected = [[str(ts), region, str(increase)] for ts in midnights for region, increase in increases.items()]
        assert downloaded(page) == [["ts", "tags.region", "data.sent.increase"], *expected]

        page.get_by_label("From", exact=True).fill("2024-04-01 00:00")
        page.get_by_role("button", name="Go", exact=True).click()
        expect(page).to_have_url(re.compile(f"from={midnights[1]}"))


def check_text_stays_text(browser: Browser) -> None:
    with visit(browser, link(MARKUP)) as page:
        for place in ("#title", "#feeds", "#fields", "#sources", "#legend", "#panel"):
            expect(page.locator(place)).to_contain_text(MARKUP)
        expect(page.locator("#panel")).to_contain_text(str(2**60 + 1))
        expect(page.locator("#feeds a[aria-current]")).to_contain_text("1 dead")
        page.get_by_role("link", name="Dead letters").click()
        expect(page.locator("#panel")).to_contain_text(call("GET", dead_letters_path()).json()[0]["reason"])
        expect(page.locator("#panel")).to_contain_text(MARKUP)
        expect(page.locator("img")).to_have_count(1)


def dead_letters_path() -> str:
    return f"/feed/{FEED}/{quote(MARKUP, safe='')}/dead-letters"


@contextmanager
def guarded_query() -> Iterator[str]:
    """A second query service on the same MongoDB, and its address."""
    settings = ["http.port=0", "http.admin_port=0", "http.root_path=/tools/hvdf"]
    settings.append(f"mongodb.default_database_uri={os.environ['CHECK_MONGODB']}")
    for index, (token, feed) in enumerate([("reader", FEED), ("newcomer", "unused")]):
        settings += [f"auth.tokens[{index}].{entry}" for entry in (f"token={token}", "access=read", f"feeds=[{feed}]")]
    command = [BINARY, "query", *(part for setting in settings for part in ("--set", setting))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()


def check_tokens(browser: Browser) -> None:
    with guarded_query() as base, visit(browser, base, base) as page:

        def enter(token: str) -> None:
            page.get_by_label("Token", exact=True).fill(token)
            page.get_by_role("button", name="Continue").click()

        enter("wrong")
        expect(page.locator("#refused")).to_be_visible()
        enter("newcomer")
        expect(page.locator("#curl")).to_have_text(re.compile(f"^curl '{re.escape(base)}/feed/demo/.*TOKEN"))
        expect(page.locator("#feeds a")).to_have_count(0)
        page.get_by_role("button", name="Forget token").click()
        enter("reader")
        expect(page.locator("#feeds summary")).to_have_text([FEED])
        expect(page.locator("#chart svg")).to_be_visible()
        assert "reader" not in page.url
        assert downloaded(page)[0][0] == "ts"


def check_conversion(browser: Browser) -> None:
    path = f"/feed/{FEED}/converted"
    call("POST", f"{path}/data?wait=true", [{"ts": ts, "data": {"v": ts}} for ts in range(100)])
    with visit(browser, link("converted")) as page:
        expect(page.locator("#tiles")).to_contain_text("100")
        # A chart that is slow to come must not hold up the progress.
        held: list[Route] = []
        page.route("**/aggregate?*", lambda route: held.append(route))
        page.reload()
        expect(page.locator("#chart")).to_have_attribute("aria-busy", "true")
        call("PUT", f"{path}/config?convert=true", {"storage": {"type": "packed"}}, expect=204)
        expect(page.locator("#problems")).to_contain_text("Converting from raw to packed")
        expect(page.locator("#problems progress")).to_have_attribute("value", "100")
        expect(page.locator("#tiles")).to_contain_text("100")
        expect(page.locator("#problems")).to_be_empty()
        for route in held:
            route.continue_()
        expect(page.locator("#legend")).to_have_text("data.v")


def check_first_sample(browser: Browser) -> None:
    with visit(browser, link("empty")) as page:
        expect(page.locator("#curl")).to_contain_text(f"/feed/{FEED}/empty/data")
        subprocess.run(["sh", "-c", f"{page.locator('#curl').inner_text()} --noproxy '*' -fsS"], check=True)
        expect(page.locator("#legend")).to_have_text("data.value")
        expect(page.locator("#start")).to_be_hidden()


def main() -> None:
    load()
    expect.set_options(timeout=DEADLINE_SECONDS * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        checks = [check_chart, check_search, check_lines_and_zones]
        for check in (*checks, check_text_stays_text, check_tokens, check_conversion, check_first_sample):
            check(browser)
        browser.close()


if __name__ == "__main__":
    main()
