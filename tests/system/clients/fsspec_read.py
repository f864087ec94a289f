"""Writes a URL's last 1,000 bytes, 100 from its middle, and then all of it, as fsspec reads them."""

import sys

import fsspec

with fsspec.open(sys.argv[1], "rb", block_size=65536) as file:
    file.seek(-1000, 2)
    sys.stdout.buffer.write(file.read())
    file.seek(700_000)
    sys.stdout.buffer.write(file.read(100))
sys.stdout.buffer.write(fsspec.filesystem("http").cat_file(sys.argv[1]))
