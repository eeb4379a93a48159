"""An HSS built on python-diameter, whose answers say more than success.

    reporting.py NAME PORT load VALUE        reports this Load-Value (RFC 8583)
    reporting.py NAME PORT overload PERCENT  asks for this much less (RFC 7683), until SIGUSR1
    reporting.py NAME PORT redirect HOST     sends each user there, and lets that be kept

It puts the first label of its name in Server-Name.
"""

import signal
import sys
from typing import Any

from common import ADDRESS, LIFETIME_SECONDS, PATIENCE_SECONDS, REALM, say, serve, stamp
from diameter.message import Avp, constants  # type: ignore[import-untyped]
from diameter.message.avp import grouped  # type: ignore[import-untyped]
from diameter.node import Node  # type: ignore[import-untyped]
from peer import Cx

HOST = 0
LOSS_ALGORITHM = 1
ALL_USER = 6


class Reporting(Cx):
    def __init__(self, manner: str, value: str) -> None:
        super().__init__()
        self.manner, self.value = manner, value
        self.has_recovered = False

    def recover(self, *_: object) -> None:
        self.has_recovered = True
        say("recovered")

    def load(self, _request: Any, answer: Any) -> None:
        members = [
            Avp.new(constants.AVP_LOAD_TYPE, value=HOST),
            Avp.new(constants.AVP_LOAD_VALUE, value=int(self.value)),
            Avp.new(constants.AVP_SOURCEID, value=self.node.origin_host.encode()),
        ]
        answer.append_avp(Avp.new(constants.AVP_LOAD, value=members))

    def overload(self, request: Any, answer: Any) -> None:
        features = request.oc_supported_features
        if not (features and features.oc_feature_vector & LOSS_ALGORITHM):
            say("FAULT: nobody reacts to reports")
        answer.oc_supported_features = grouped.OcSupportedFeatures(LOSS_ALGORITHM)
        answer.oc_olr = grouped.OcOlr(
            oc_sequence_number=2 if self.has_recovered else 1,
            oc_report_type=HOST,
            oc_reduction_percentage=int(self.value),
            oc_validity_duration=0 if self.has_recovered else LIFETIME_SECONDS,
        )

    def redirect(self, _request: Any, answer: Any) -> None:
        answer.result_code = constants.E_RESULT_CODE_DIAMETER_REDIRECT_INDICATION
        answer.header.is_error = True
        for code, value in [
            (constants.AVP_REDIRECT_HOST, f"aaa://{self.value}:3868;transport=tcp"),
            (constants.AVP_REDIRECT_HOST_USAGE, ALL_USER),
            (constants.AVP_REDIRECT_MAX_CACHE_TIME, LIFETIME_SECONDS),
        ]:
            answer.append_avp(Avp.new(code, value=value))

    def handle_request(self, request: Any) -> None:
        success = constants.E_RESULT_CODE_DIAMETER_SUCCESS
        answer = stamp(self.generate_answer(request, success))
        answer.auth_application_id = None
        answer.server_name = "sip:" + self.node.origin_host.split(".")[0]
        getattr(self, self.manner)(request, answer)
        say("request about", request.user_name)
        self.send_answer(answer)


def main() -> None:
    name, port, manner, value = sys.argv[1:]
    signal.alarm(LIFETIME_SECONDS)
    node = Node(name, REALM, [ADDRESS], int(port))
    node.cer_timeout = PATIENCE_SECONDS
    cx = Reporting(manner, value)
    signal.signal(signal.SIGUSR1, cx.recover)
    node.add_application(cx, [node.add_peer("aaa://dra.ims.test", REALM)])
    serve(node)


if __name__ == "__main__":
    main()
