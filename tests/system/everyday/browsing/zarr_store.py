"""Makes a dataset of the reads in a FASTQ file, which is the first argument.

With no other argument, it writes the dataset into `stores`, in both formats of Zarr. Otherwise it checks that each URL
holds those stores.
"""

import gzip
import sys

import numpy
import xarray

READS, *URLS = sys.argv[1:]
CYCLES = 40

with gzip.open(READS) as file:
    qualities = [line.strip() for line in file.readlines()[3::4]]
scores = numpy.array([list(line[:CYCLES]) for line in qualities if len(line) >= CYCLES], "u1") - 33
dataset = xarray.Dataset(
    {"quality": (("read", "cycle"), scores), "mean quality": ("cycle", scores.mean(axis=0))},
    coords={"cycle": numpy.arange(CYCLES)},
    attrs={"organism": "phage lambda"},
)

for version in (2, 3):
    if not URLS:
        encoding = {"quality": {"chunks": (4000, 20)}}
        dataset.to_zarr(f"stores/{version}.zarr", zarr_format=version, consolidated=False, encoding=encoding)
    for url in URLS:
        opened = xarray.open_zarr(f"{url}/{version}.zarr", consolidated=False)
        xarray.testing.assert_identical(opened.load(), dataset)
