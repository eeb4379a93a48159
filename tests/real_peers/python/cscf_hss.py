"""An SLF or an HSS built on python-diameter, for the peer cscf.ims.test.

cscf_hss.py slf PORT   redirects every request to the HSS
cscf_hss.py hss PORT   knows every user by the password "secret", and ends Alice on SIGUSR1
"""

import hashlib
import signal
import sys
from typing import Any

from common import CX, LIFETIME_SECONDS, PATIENCE_SECONDS, REALM, say, serve, stamp
from diameter.message import commands, constants  # type: ignore[import-untyped]
from diameter.message.avp import Avp, grouped  # type: ignore[import-untyped]
from diameter.node import Node  # type: ignore[import-untyped]
from diameter.node.application import Application  # type: ignore[import-untyped]

CSCF = "cscf.ims.test"


def experimental(answer: Any, code: int) -> None:
    answer.result_code = None
    answer.experimental_result = grouped.ExperimentalResult(constants.VENDOR_TGPP, code)


def digest_item(ha1: str) -> Any:
    """By code: the library's MAA has RFC 4740's item, and a number for the scheme."""
    vendor = constants.VENDOR_TGPP
    parts = {104: REALM, 111: "MD5", 110: "auth", 121: ha1}
    members = [Avp.new(code, value=text) for code, text in parts.items()]
    scheme = Avp(608, vendor, b"SIP Digest", 0xC0)
    return Avp.new(612, vendor, value=[scheme, Avp.new(635, vendor, value=members)])


class Server(Application):  # type: ignore[misc]
    def __init__(self, is_slf: bool) -> None:
        super().__init__(CX, is_auth_application=True)
        self.is_slf = is_slf
        self.assigned: dict[str, str] = {}

    def handle_request(self, request: Any) -> None:
        via = b",".join(request.route_record).decode() or "nobody"
        say("request", request.header.command_code, "via", via)
        answer = stamp(self.generate_answer(request, 2001))
        answer.auth_application_id = None
        if self.is_slf:
            answer.result_code, answer.header.is_error = 3006, True
            host = "aaa://hss.ims.test:3872;transport=tcp"
            answer.append_avp(Avp.new(constants.AVP_REDIRECT_HOST, value=host))
        else:
            self.serve(request, answer)
        self.send_answer(answer)

    def serve(self, request: Any, answer: Any) -> None:
        if isinstance(request, commands.MultimediaAuthRequest):
            secret = f"{request.user_name}:{REALM}:secret".encode()
            answer.public_identity = request.public_identity
            answer.sip_number_auth_items = 1
            answer.append_avp(digest_item(hashlib.md5(secret).hexdigest()))
        elif isinstance(request, commands.ServerAssignmentRequest):
            public = f"sip:{request.user_name}"
            self.assigned[public] = request.server_name
            answer.user_data = (
                f"<IMSSubscription><PrivateID>{request.user_name}</PrivateID>"
                f"<ServiceProfile><PublicIdentity><Identity>{public}</Identity>"
                "</PublicIdentity></ServiceProfile></IMSSubscription>"
            ).encode()
        else:
            answer.server_name = self.assigned.get(request.public_identity)
            if isinstance(request, commands.UserAuthorizationRequest):
                experimental(answer, 2002 if answer.server_name else 2001)

    def terminate(self, user: str) -> None:
        rtr = commands.RegistrationTerminationRequest()
        rtr.header.is_proxyable = True
        rtr.session_id = self.node.session_generator.next_id()
        rtr.origin_host = self.node.origin_host.encode()
        rtr.origin_realm = rtr.destination_realm = REALM.encode()
        rtr.destination_host = CSCF.encode()
        rtr.user_name = user
        rtr.public_identity = [f"sip:{user}"]
        rtr.deregistration_reason = grouped.DeregistrationReason(reason_code=0)
        rta = self.send_request(stamp(rtr), PATIENCE_SECONDS)
        say("RTA", rta.result_code, "from", rta.origin_host.decode())

    def handle_answer(self, answer: Any) -> None:
        say("FAULT: an answer to no request")


def main() -> None:
    role, port = sys.argv[1:]
    signal.alarm(LIFETIME_SECONDS)
    node = Node(f"{role}.{REALM}", REALM, ["127.0.0.1"], int(port))
    node.cer_timeout = PATIENCE_SECONDS
    # The library would demand a User-Name and authentication data in a LIR.
    node.validate_received_request_avps = False
    server = Server(role == "slf")
    peer = node.add_peer(f"aaa://{CSCF}", REALM)
    # Its statistics fail on an answer that has only an Experimental-Result.
    peer.statistics.add_sent_result_code = lambda _: None
    node.add_application(server, [peer])
    signal.signal(signal.SIGUSR1, lambda *_: server.terminate(f"alice@{REALM}"))
    serve(node)


if __name__ == "__main__":
    main()
