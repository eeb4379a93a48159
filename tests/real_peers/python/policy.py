"""Gx and Rx, built on python-diameter.

    policy.py pcrf NAME PORT      keeps its sessions to itself
    policy.py open USERS          a PGW begins each user's Gx session, and a P-CSCF a call on it
    policy.py close USERS         they update and end those sessions

A PCRF grants a call only if it has the Gx session with that address, and then sends the PGW an RAR.
"""

import os
import signal
import sys
import threading
from typing import Any

from common import ADDRESS, LIFETIME_SECONDS, PATIENCE_SECONDS, REALM, say
from diameter.message import commands, constants  # type: ignore[import-untyped]
from diameter.message.avp import grouped  # type: ignore[import-untyped]
from diameter.node import Node  # type: ignore[import-untyped]
from diameter.node.application import Application  # type: ignore[import-untyped]

AGENT = "aaa://dra.ims.test:3868"
GX, RX = constants.APP_3GPP_GX, constants.APP_3GPP_RX
SUCCESS = constants.E_RESULT_CODE_DIAMETER_SUCCESS
UNKNOWN_SESSION = constants.E_RESULT_CODE_DIAMETER_UNKNOWN_SESSION_ID
REJECTED = constants.E_RESULT_CODE_DIAMETER_AUTHORIZATION_REJECTED
INITIAL, UPDATE, TERMINATION = 1, 2, 3
IMSI = 1
LOGOUT = 1
AUTHORIZE_ONLY = 2


class Policy(Application):  # type: ignore[misc]
    def __init__(self, application: int) -> None:
        super().__init__(application, is_auth_application=True)

    def ask(self, request: Any, session: str) -> Any:
        request.header.is_proxyable = True
        request.header.application_id = request.auth_application_id = (
            self.application_id
        )
        request.session_id = session
        request.origin_host = self.node.origin_host.encode()
        request.origin_realm = request.destination_realm = REALM.encode()
        answer = self.send_request(request, PATIENCE_SECONDS)
        if answer.session_id != session:
            say("FAULT: the answer has Session-Id", answer.session_id)
        return answer

    def handle_request(self, request: Any) -> None:
        say("RAR from", request.origin_host.decode())
        self.send_answer(self.generate_answer(request, SUCCESS))

    def handle_answer(self, answer: Any) -> None:
        say("FAULT: an answer to no request")


class GxServer(Policy):
    def __init__(self) -> None:
        super().__init__(GX)
        self.sessions: dict[str, Any] = {}

    def handle_request(self, ccr: Any) -> None:
        if ccr.cc_request_type == INITIAL:
            self.sessions[ccr.session_id] = ccr
        code = SUCCESS if ccr.session_id in self.sessions else UNKNOWN_SESSION
        if ccr.cc_request_type == TERMINATION:
            self.sessions.pop(ccr.session_id, None)
        cca = self.generate_answer(ccr, code)
        cca.cc_request_type = ccr.cc_request_type
        cca.cc_request_number = ccr.cc_request_number
        say("CCR", ccr.cc_request_type, "got", code)
        self.send_answer(cca)

    def install_rule(self, address: bytes) -> int:
        for ccr in list(self.sessions.values()):
            if ccr.framed_ip_address == address:
                rar = commands.ReAuthRequest()
                rar.destination_host = ccr.origin_host
                rar.re_auth_request_type = 0
                return int(self.ask(rar, ccr.session_id).result_code)
        return int(REJECTED)


class RxServer(Policy):
    def __init__(self, gx: GxServer) -> None:
        super().__init__(RX)
        self.gx = gx
        self.sessions: set[str] = set()

    def authorize(self, aar: Any) -> None:
        code = self.gx.install_rule(aar.framed_ip_address)
        self.sessions.add(aar.session_id)
        self.send_answer(self.generate_answer(aar, code))

    def handle_request(self, request: Any) -> None:
        if isinstance(request, commands.AaRequest):
            threading.Thread(target=self.authorize, args=[request]).start()
            return
        code = SUCCESS if request.session_id in self.sessions else UNKNOWN_SESSION
        self.sessions.discard(request.session_id)
        self.send_answer(self.generate_answer(request, code))


def start(name: str, port: int | None, *applications: Policy) -> None:
    """With a port it waits for the agent, and without one it dials."""
    node = Node(name, REALM, [ADDRESS], port)
    node.cea_timeout = node.cer_timeout = PATIENCE_SECONDS
    agent = node.add_peer(AGENT, REALM, [ADDRESS], port is None)
    for application in applications:
        node.add_application(application, [agent])
    node.start()


def credit_control(pgw: Policy, user: int, kind: int) -> None:
    """Only the first request of a session says who the user is."""
    ccr = commands.CreditControlRequest()
    ccr.service_context_id = "gx"
    ccr.cc_request_type, ccr.cc_request_number = kind, kind - INITIAL
    if kind == INITIAL:
        ccr.subscription_id = [grouped.SubscriptionId(IMSI, f"00101{user:010}")]
        ccr.framed_ip_address = address_of(user)
    report("CCA", pgw.ask(ccr, f"pgw.{REALM};1;{user}"))


def begin_call(pcscf: Policy, user: int) -> None:
    aar = commands.AaRequest()
    aar.auth_request_type = AUTHORIZE_ONLY
    aar.framed_ip_address = address_of(user)
    report("AAA", pcscf.ask(aar, f"pcscf.{REALM};1;{user}"))


def end_call(pcscf: Policy, user: int) -> None:
    request = commands.SessionTerminationRequest()
    request.termination_cause = LOGOUT
    report("STA", pcscf.ask(request, f"pcscf.{REALM};1;{user}"))


def address_of(user: int) -> bytes:
    return bytes([10, 45, 0, user + 1])


def report(name: str, answer: Any) -> None:
    say(name, answer.result_code, "from", answer.origin_host.decode())


def main() -> None:
    role, *more = sys.argv[1:]
    signal.alarm(LIFETIME_SECONDS)
    if role == "pcrf":
        gx = GxServer()
        start(more[0], int(more[1]), gx, RxServer(gx))
        say("started")
        threading.Event().wait()

    pgw, pcscf = Policy(GX), Policy(RX)
    start(f"pgw.{REALM}", None, pgw)
    start(f"pcscf.{REALM}", None, pcscf)
    say("started")
    for client in pgw, pcscf:
        client.wait_for_ready(PATIENCE_SECONDS)
    for user in range(int(more[0])):
        if role == "open":
            credit_control(pgw, user, INITIAL)
            begin_call(pcscf, user)
            credit_control(pgw, user, UPDATE)
        else:
            end_call(pcscf, user)
            credit_control(pgw, user, UPDATE)
            credit_control(pgw, user, TERMINATION)
    # The library's threads take seconds to stop.
    os._exit(0)


if __name__ == "__main__":
    main()
