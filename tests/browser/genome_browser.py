#!/usr/bin/env python3
"""Shows a BAM's URL in igv.js, in Chromium, from a page of another origin. Prints what igv.js made of it, as JSON.

Arguments: the BAM's URL, the path of its reference (a FASTA file), and a locus.
"""

import json
import shutil
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import sync_playwright

BAM, REFERENCE, LOCUS = sys.argv[1:]
IGV = Path(__file__).resolve().parents[2] / "target/browser/node_modules/igv/dist/igv.min.js"
MOVED_URLS = b"https://igv.org/data/url_mappings.tsv"
ONLY_LOOPBACK = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
SHOW = """async ([bam, locus]) => {
    const reference = {id: "local", fastaURL: "reference.fa", indexed: false};
    const options = {reference, locus, loadDefaultGenomes: false, genomeList: []};
    const browser = await igv.createBrowser(document.querySelector("div"), options);
    try {
        const config = {type: "alignment", format: "bam", url: bam, indexURL: `${bam}.bai`};
        const track = await browser.loadTrack({...config, samplingDepth: 10000});
        await browser.updateViews();
        const {cachedFeatures, canvas} = track.trackView.viewports[0];
        const {start, end} = browser.referenceFrameList[0];
        const reads = cachedFeatures.allAlignments().filter((a) => a.start < end && a.start + a.lengthOnRef > start);
        const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        const painted = data.filter((value, at) => at % 4 === 0 && data[at + 3] > 0 && value < 230).length;
        return {reads: reads.map((read) => read.readName), painted_pixels: painted};
    } catch (error) {
        return {reads: [], error: `${error.message ?? error}`};
    }
}"""


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


with TemporaryDirectory() as folder, sync_playwright() as playwright:
    # After a failed request, igv.js asks its makers for a table of moved URLs. No option turns that off.
    Path(folder, IGV.name).write_bytes(IGV.read_bytes().replace(MOVED_URLS, b"moved.tsv"))
    Path(folder, "moved.tsv").touch()
    shutil.copy(REFERENCE, Path(folder, "reference.fa"))
    Path(folder, "index.html").write_text(
        '<!doctype html><meta charset="utf-8"><script src="igv.min.js"></script><div></div>'
    )
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder))
    threading.Thread(target=server.serve_forever, daemon=True).start()

    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=ONLY_LOOPBACK)
    page = browser.new_page()
    requests, console, statuses = [], [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("response", lambda response: response.url == BAM and statuses.append(response.status))
    page.on("console", lambda message: console.append(message.text))
    page.goto(f"http://127.0.0.1:{server.server_port}/")
    shown = page.evaluate(SHOW, [BAM, LOCUS])
    assert all(url.startswith(("http://127.0.0.1:", "data:", "blob:")) for url in requests), requests
    print(json.dumps({**shown, "console": console, "statuses": statuses}))
