"""Uses the dashboard at a URL as an admin would, while the two nodes with the given pids die."""

import os
import shutil
import signal
import sys
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

URL, *VICTIMS = sys.argv[1:]
ODD = "/odd/<svg onload=alert(1)>#?.html"
ONLY_LOOPBACK = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


def browse(page):
    rows = page.locator("#files tr")
    expect(rows).to_have_count(25)
    page.get_by_role("button", name="Next").click()
    expect(rows).to_have_count(6)
    expect(page.get_by_role("button", name="Next")).to_be_disabled()
    page.get_by_role("searchbox").fill("SVG odd")
    expect(rows).to_have_count(1)
    expect(rows).to_contain_text("admin@localhost")
    expect(rows).to_contain_text("3/3 node")

    page.get_by_role("button", name=ODD).click()
    expect(page.get_by_role("dialog")).to_contain_text("<img src=x onerror=alert(1)>")
    page.get_by_role("button", name="Close").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    assert Path(download.value.path()).read_text() == "<script>alert(1)</script>"


def watch_nodes_die(page):
    os.kill(int(VICTIMS[0]), signal.SIGKILL)
    expect(page.locator("#totals")).to_contain_text("3 of 4")
    expect(page.locator("#sites")).to_contain_text("dead")
    expect(page.locator("#activity")).to_contain_text("repair")
    expect(page.locator("#verdict")).to_contain_text("The data is safe")
    os.kill(int(VICTIMS[1]), signal.SIGKILL)
    expect(page.locator("#verdict")).to_contain_text("31 files are short of copies")


with sync_playwright() as playwright:
    expect.set_options(timeout=90_000)
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=ONLY_LOOPBACK)
    page = browser.new_page(viewport={"width": 360, "height": 740})
    page.set_default_timeout(90_000)
    faults = []
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("pageerror", faults.append)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith(URL) or faults.append(request.url))

    page.goto(URL)
    expect(page.locator("#verdict")).to_contain_text("The data is safe")
    expect(page.locator("#sites li.node", has_text="release 0.")).to_have_count(4)
    browse(page)
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 360
    watch_nodes_die(page)
    assert not faults, faults

    page.context.set_offline(True)
    expect(page.locator("#verdict")).to_contain_text("The node does not answer")
