"""Writes the file with a name, fetched with python-ndn from a forwarder and verified up to ./anchor."""

import sys
from pathlib import Path

from ndn.app import NDNApp
from ndn.app_support.segment_fetcher import segment_fetcher
from ndn.security import KeychainDigest
from ndn.security.validator.cascade_validator import CascadeChecker
from ndn.transport.stream_face import UnixFace

app = NDNApp(face=UnixFace(sys.argv[1]), keychain=KeychainDigest())


async def main():
    validator = CascadeChecker(app, Path("anchor").read_bytes())
    try:
        async for segment in segment_fetcher(app, sys.argv[2], validator=validator):
            sys.stdout.buffer.write(segment)
    finally:
        app.shutdown()


app.run_forever(after_start=main())
