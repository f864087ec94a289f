"""An SMTP server on loopback that demands TLS and a login. It prints its port and saves each mail."""

import asyncio
import itertools
import ssl
import sys
from pathlib import Path

from aiosmtpd.smtp import SMTP, AuthResult

PASSWORD = Path("password").read_bytes().strip()
NUMBERS = itertools.count()


class Mailbox:
    async def handle_DATA(self, _server, session, envelope):
        Path("greeting").write_text(session.host_name)
        recipients = "".join(f"{address}\n" for address in envelope.rcpt_tos)
        partial = Path("mail.partial")
        partial.write_bytes(f"{recipients}\n".encode() + envelope.content)
        partial.rename(f"mail-{next(NUMBERS)}")
        return "250 OK"


def authenticate(_server, _session, _envelope, _mechanism, login):
    return AuthResult(success=login == (b"noc", PASSWORD), handled=False)


async def main(implicit):
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain("tls.crt", "tls.key")

    def session():
        return SMTP(
            Mailbox(),
            hostname="mail",
            tls_context=None if implicit else tls,
            require_starttls=not implicit,
            authenticator=authenticate,
            auth_required=True,
            auth_require_tls=not implicit,
        )

    loop = asyncio.get_running_loop()
    server = await loop.create_server(session, "127.0.0.1", 0, ssl=tls if implicit else None)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


asyncio.run(main(sys.argv[1] == "Implicit"))
