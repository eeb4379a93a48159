"""A Cx client or HSS built on python-diameter. It prints a line for each thing that it sees.

    peer.py hss NAME PORT AGENT            listens for AGENT
    peer.py client NAME PORT AGENT USERS   sends a UAR for each user, then a SAR
    peer.py load NAME PORT AGENT           sends UARs from eight threads until SIGTERM

An HSS puts the first label of its name in Server-Name, and follows a SAR with an RTR. It
listens on $ADDRESS.
"""

import itertools
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from common import ADDRESS, CX, LIFETIME_SECONDS, PATIENCE_SECONDS, REALM, say, stamp
from diameter.message import commands, constants  # type: ignore[import-untyped]
from diameter.message.avp import grouped  # type: ignore[import-untyped]
from diameter.node import Node  # type: ignore[import-untyped]
from diameter.node.application import Application  # type: ignore[import-untyped]


class Cx(Application):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(CX, is_auth_application=True)

    def ask(self, request: Any, user: str, host: bytes | None) -> Any:
        request.header.is_proxyable = True
        request.session_id = self.node.session_generator.next_id()
        request.origin_host = self.node.origin_host.encode()
        request.origin_realm = request.destination_realm = REALM.encode()
        request.destination_host = host
        request.user_name = user
        answer = self.send_request(stamp(request), PATIENCE_SECONDS)
        # The library leaves Session-Id out of a UAR.
        is_uar = isinstance(request, commands.UserAuthorizationRequest)
        if not is_uar and answer.session_id != request.session_id:
            say("FAULT: the answer has Session-Id", answer.session_id)
        return answer

    def authorize(self, number: int, host: bytes | None) -> Any:
        uar = commands.UserAuthorizationRequest()
        user = f"00101{number:010}@{REALM}"
        uar.public_identity = f"sip:{user}"
        uar.visited_network_identifier = REALM.encode()
        return self.ask(uar, user, host)

    def assign(self, host: bytes) -> Any:
        sar = commands.ServerAssignmentRequest()
        sar.server_name = f"sip:{self.node.origin_host}"
        sar.server_assignment_type = 1
        sar.user_data_already_available = 0
        return self.ask(sar, f"alice@{REALM}", host)

    def terminate(self, sar: Any) -> None:
        rtr = commands.RegistrationTerminationRequest()
        rtr.public_identity = [f"sip:{sar.user_name}"]
        rtr.deregistration_reason = grouped.DeregistrationReason(reason_code=0)
        rta = self.ask(rtr, sar.user_name, sar.origin_host)
        say("RTA", rta.result_code, "from", rta.origin_host.decode())

    def handle_request(self, request: Any) -> None:
        answer = stamp(
            self.generate_answer(request, constants.E_RESULT_CODE_DIAMETER_SUCCESS)
        )
        answer.auth_application_id = None
        answer.server_name = "sip:" + self.node.origin_host.split(".")[0]
        self.send_answer(answer)
        say(
            f"request {request.header.command_code}",
            f"from {request.origin_host.decode()}",
            f"to {request.destination_host.decode()}",
            f"via {b','.join(request.route_record).decode()}",
            "again" if request.header.is_retransmit else "once",
        )
        if isinstance(request, commands.ServerAssignmentRequest):
            threading.Thread(target=self.terminate, args=[request]).start()

    def handle_answer(self, answer: Any) -> None:
        say("FAULT: an answer to no request")


def register(cx: Cx, users: int) -> None:
    """The first request names only the realm, and the rest the host that answered it."""
    host = None
    for number in range(users):
        uaa = cx.authorize(number, host)
        host = uaa.origin_host
        say("UAA", uaa.result_code, "from", host.decode(), "by", uaa.server_name)
    if host:
        say("SAA", cx.assign(host).result_code)
    say("done")


def load(cx: Cx, stopped: threading.Event) -> None:
    def work(numbers: Iterator[int]) -> None:
        while not stopped.wait(0.01):
            try:
                say("UAA", cx.authorize(next(numbers), b"hss.ims.test").result_code)
            except Exception as error:  # noqa: BLE001
                say("FAULT:", repr(error))

    numbers = itertools.count()
    threads = [threading.Thread(target=work, args=[numbers]) for _ in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def main() -> None:
    role, name, port, agent, *more = sys.argv[1:]
    stopped = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopped.set())
    signal.alarm(LIFETIME_SECONDS)

    node = Node(name, REALM, [ADDRESS], int(port) if role == "hss" else None)
    cx = Cx()
    node.cea_timeout = node.cer_timeout = PATIENCE_SECONDS
    peer = node.add_peer(f"aaa://{agent}:{port}", REALM, ["127.0.0.1"], role != "hss")
    node.add_application(cx, [peer])
    node.start()
    say("started")
    if role != "hss":
        cx.wait_for_ready(PATIENCE_SECONDS)
    if role == "client":
        register(cx, int(more[0]))
    elif role == "load":
        load(cx, stopped)
    stopped.wait()
    # The library's threads take seconds to stop.
    os._exit(0)


if __name__ == "__main__":
    main()
