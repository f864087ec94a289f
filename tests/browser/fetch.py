#!/usr/bin/env python3
"""Fetches a file with NDNts from a page in Chromium, and prints its SHA-256.

It needs Chromium, Playwright, and the packages that `install` puts into target/browser.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from playwright.sync_api import Error, sync_playwright

HERE = Path(__file__).resolve().parent
MODULES = HERE.parents[1] / "target/browser/node_modules"
FETCH_IN_TIME = """([url, name, seconds]) => Promise.race([
    sha256OfFile(url, name),
    new Promise((_, fail) => setTimeout(fail, 1000 * seconds, new Error(`not done after ${seconds} s`))),
])"""


def write_page(folder):
    """Returns the page's URL. A file counts as a secure origin, which hashing needs, and may open ws://."""
    bundle = [MODULES / ".bin/esbuild", HERE / "page.js", "--bundle", "--log-level=error"]
    subprocess.run([*bundle, f"--outdir={folder}"], env={**os.environ, "NODE_PATH": str(MODULES)}, check=True)
    page = folder / "index.html"
    page.write_text('<!doctype html><meta charset="utf-8"><script src="page.js"></script>')
    return page.as_uri()


def fetch(url, name, seconds):
    only_the_face = f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {urlsplit(url).hostname}"
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--no-proxy-server", only_the_face]
        )
        page = browser.new_page()
        page.set_default_timeout(1000 * seconds)
        page.on("pageerror", lambda error: print(error, file=sys.stderr))
        page.goto(write_page(Path(folder)))
        return page.evaluate(FETCH_IN_TIME, [url, name, seconds])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="the face, such as ws://127.0.0.1:9696")
    parser.add_argument("name", help="the file's name with the federation's prefix, such as /hydra/lab/a")
    parser.add_argument("--timeout", type=int, default=90, metavar="SECONDS")
    arguments = parser.parse_args()
    if not MODULES.exists():
        sys.exit(f"NDNts is not installed; run {HERE / 'install'}")
    try:
        print(fetch(arguments.url, arguments.name, arguments.timeout))
    except Error as error:
        sys.exit(f"cannot fetch {arguments.name} through {arguments.url}: {error.message}")


if __name__ == "__main__":
    main()
