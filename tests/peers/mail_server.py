"""An aiosmtpd handler that keeps mail in a folder, and refuses what a test tells it to.

The file beside the folder, FOLDER.json, maps "AUTH", "MAIL", "DATA" or a recipient's address to a reply.
"""

import base64
import json
from email.message import Message
from pathlib import Path

from aiosmtpd.handlers import Mailbox
from aiosmtpd.smtp import SMTP, AuthResult, Envelope, Session


class Scripted(Mailbox):
    def refusal(self, name: str) -> str | None:
        script = Path(f"{self.mail_dir}.json")
        replies: dict[str, str] = json.loads(script.read_text()) if script.exists() else {}
        return replies.get(name)

    async def handle_EHLO(
        self, _server: SMTP, session: Session, _envelope: Envelope, name: str, replies: list[str]
    ) -> list[str]:
        """Refuses a generic name, as Google's relay does."""
        if name in {"localhost", "[127.0.0.1]"}:
            return ["421 4.7.0 Try again later, closing connection. (EHLO)"]
        session.host_name = name
        return replies

    async def auth_PLAIN(self, _server: SMTP, words: list[str]) -> AuthResult:
        return self.sign_in(words)

    async def auth_XOAUTH2(self, _server: SMTP, words: list[str]) -> AuthResult:
        return self.sign_in(words)

    def sign_in(self, words: list[str]) -> AuthResult:
        if refusal := self.refusal("AUTH"):
            return AuthResult(success=False, handled=False, message=refusal)
        mechanism, response = words
        return AuthResult(success=True, auth_data=f"{mechanism} {base64.b64decode(response)!r}")

    async def handle_MAIL(
        self, _server: SMTP, _session: Session, envelope: Envelope, address: str, _options: list[str]
    ) -> str:
        if refusal := self.refusal("MAIL"):
            return refusal
        envelope.mail_from = address
        return "250 OK"

    async def handle_RCPT(
        self, _server: SMTP, _session: Session, envelope: Envelope, address: str, _options: list[str]
    ) -> str:
        if refusal := self.refusal(address):
            return refusal
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server: SMTP, session: Session, envelope: Envelope) -> str:
        return self.refusal("DATA") or await super().handle_DATA(server, session, envelope)

    def prepare_message(self, session: Session, envelope: Envelope) -> Message:
        message = super().prepare_message(session, envelope)
        message["X-Hello"] = session.host_name
        message["X-Auth"] = str(session.auth_data)
        return message
