"""Prints whether python-ndn can verify ./manifest up to ./anchor, fetching certificates from a forwarder."""

import sys
from pathlib import Path

from ndn.app import NDNApp
from ndn.encoding import parse_data
from ndn.security import KeychainDigest
from ndn.security.validator.cascade_validator import CascadeChecker
from ndn.transport.stream_face import UnixFace

app = NDNApp(face=UnixFace(sys.argv[1]), keychain=KeychainDigest())


async def main():
    name, _, _, signature = parse_data(Path("manifest").read_bytes())
    print(await CascadeChecker(app, Path("anchor").read_bytes())(name, signature))
    app.shutdown()


app.run_forever(after_start=main())
