"""Checks with fsspec that each URL holds the same files as a local folder, which is the first argument."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote

import fsspec

LOCAL, *URLS = sys.argv[1:]


def files_in(folder, decode=str):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {decode(str(path.relative_to(folder))): path.read_bytes() for path in files}


fs = fsspec.filesystem("http")
top = {path.name + "/" * path.is_dir() for path in Path(LOCAL).iterdir()}
for url in URLS:
    for spelling in (url, f"{url}/"):
        listed = [name.removeprefix(f"{url}/") for name in fs.ls(spelling, detail=False)]
        assert sorted(map(unquote, listed)) == sorted(top), listed
    assert fs.glob(f"{url}/**/*.gz") == [f"{url}/lanes/1/reads.fq.gz"]
    assert fs.glob(f"{url}/a b/é*") == [f"{url}/a b/é=1"]
    assert fs.isdir(f"{url}/web") and not fs.isdir(f"{url}/web/index.html")
    with TemporaryDirectory() as copy:
        fs.get(f"{url}/**", f"{copy}/")
        # fsspec does not decode the few characters that a link has to encode.
        assert files_in(copy, unquote) == files_in(LOCAL), sorted(files_in(copy))
