"""Uses the console in headless Chromium: as it is, and under a root path with tokens."""

import math
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote, urlencode

from playwright.sync_api import Browser, Page, expect, sync_playwright
from support import BINARY, DEADLINE_SECONDS, URL, call

FEED = "check-console"
MARKUP = "<img src=x onerror=alert(1)>"
START_MS = 1_700_000_040_000
MINUTE_MS = 60_000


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
    call("POST", f"{hostile}/data", {"ts": 1, "source": MARKUP, "data": {MARKUP: 2**60 + 1, "note": MARKUP}})
    call("POST", f"{hostile}/data", {"ts": 1, "source": MARKUP, "data": MARKUP}, expect=409)


@contextmanager
def visit(browser: Browser, url: str, base: str = URL) -> Iterator[Page]:
    """A fresh tab that must meet no script error, no refusal by its policy, no dialog, and ask only `base`."""
    page = browser.new_page(permissions=["clipboard-read", "clipboard-write"])
    faults: list[str] = []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("console", lambda line: None if "status of 401" in line.text else faults.append(line.text))
    page.on("request", lambda request: None if request.url.startswith(base) else faults.append(request.url))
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
    with visit(browser, link("packed")) as page:
        expect(page.locator("#tiles")).to_contain_text("3,000")
        page.get_by_role("button", name="web", exact=True).click()
        expect(page.locator("#legend")).to_contain_text("web")
        expect(page.locator("#chart .trace")).to_have_count(1)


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
        for check in (check_chart, check_text_stays_text, check_tokens, check_first_sample):
            check(browser)
        browser.close()


if __name__ == "__main__":
    main()
