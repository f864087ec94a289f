"""Uses the dashboard at a URL as an admin would, while the two nodes with the given pids die."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

URL, HYDRA, *VICTIMS = sys.argv[1:]
ODD = "/odd/<svg onload=alert(1)>#?.html"
QUOTED = "it's $(exit 1) `b` é!.txt"
ONLY_LOOPBACK = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


def fits_a_phone(page):
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 360


def assert_commands_fetch(commands, path, content):
    """Each of the two commands, pasted into a shell in an empty folder, must give the file."""
    expect(commands).to_have_count(2)
    for command in commands.all_text_contents():
        with tempfile.TemporaryDirectory() as folder:
            env = {**os.environ, "PATH": f"{Path(HYDRA).parent}:{os.environ['PATH']}", "HOME": folder}
            subprocess.run(["bash", "-c", command], cwd=folder, env=env, check=True)
            assert Path(folder, os.fsdecode(path)).read_text() == content, command


def page_through_a_prefix(page):
    rows = page.locator("#files tr")
    expect(rows).to_have_text(["lab/", "odd/"])
    page.get_by_role("link", name="lab/").click()
    expect(rows).to_have_count(25)
    page.get_by_role("button", name="Next").click()
    expect(rows).to_have_count(5)
    expect(page.get_by_role("button", name="Next")).to_be_disabled()
    page.go_back()
    expect(rows).to_have_count(25)
    page.go_forward()
    page.reload()
    expect(rows).to_have_count(5)
    assert_commands_fetch(page.locator("#folder-commands code"), "lab/29", "<script>alert(1)</script>")


def go_back_a_version(page):
    in_dialog = page.locator("#commands code")
    for name in ["All files", "odd/", "run/", "lane 1/"]:
        page.get_by_role("link", name=name).click()
    page.get_by_role("button", name="caf").click()
    assert_commands_fetch(in_dialog, b"caf\xe9\n.txt", "not UTF-8")
    page.keyboard.press("Escape")
    assert_commands_fetch(page.locator("#folder-commands code"), f"lane 1/{QUOTED}", "second")

    page.get_by_role("combobox", name="Version").select_option(index=2)
    expect(page.locator("#folder-commands")).to_contain_text("--version")
    assert_commands_fetch(page.locator("#folder-commands code"), f"lane 1/{QUOTED}", "first")
    page.get_by_role("button", name=QUOTED).click()
    shared = page.url
    page.goto("about:blank")
    page.goto(shared)
    assert_commands_fetch(in_dialog, QUOTED, "first")
    fits_a_phone(page)
    page.get_by_role("button", name="Close").click()
    page.get_by_role("link", name="run", exact=True).click()
    expect(page.locator("#files tr")).to_contain_text(["14 B"])


def read_an_index_page(page):
    page.goto(f"{URL}/files/odd")
    expect(page.get_by_role("link")).to_have_text(["../", ODD.removeprefix("/odd/"), "run/"])
    fits_a_phone(page)


def search(page):
    rows = page.locator("#files tr")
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
    expect(page.locator("#verdict")).to_contain_text("33 files are short of copies")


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
    page_through_a_prefix(page)
    go_back_a_version(page)
    search(page)
    fits_a_phone(page)
    read_an_index_page(page)
    page.goto(f"{URL}/?search=lab+07")
    expect(page.locator("#files tr")).to_have_count(1)
    watch_nodes_die(page)
    assert not faults, faults

    page.context.set_offline(True)
    expect(page.locator("#verdict")).to_contain_text("The node does not answer")
