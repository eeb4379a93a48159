"""Every client of an HSS at once, on python-diameter: `hss_client.py IMSI K OPC`.

It checks each answer, with a Milenage of its own, and prints the HSS's requests.
"""

import hashlib
import hmac
import os
import queue
import signal
import subprocess
import sys
import traceback
from typing import Any
from xml.etree import ElementTree

from common import REALM, say, stamp
from diameter.message import Avp, commands, constants  # type: ignore[import-untyped]
from diameter.message.avp import grouped  # type: ignore[import-untyped]
from diameter.node import Node  # type: ignore[import-untyped]
from diameter.node.application import Application  # type: ignore[import-untyped]

SERVER = "sip:client.ims.test"
PLMN = bytes.fromhex("00f110")
PATIENCE_SECONDS = 60
TGPP = constants.VENDOR_TGPP
IMSI = sys.argv[1]
K, OPC = map(bytes.fromhex, sys.argv[2:])
PRIVATE = f"{IMSI}@{REALM}"
received: queue.Queue[Any] = queue.Queue()


def xor(one: bytes, other: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(one, other))


def aes(block: bytes) -> bytes:
    command = ["openssl", "enc", "-aes-128-ecb", "-nopad", "-K", K.hex()]
    return subprocess.check_output(command, input=block)


def sim(rand: bytes, autn: bytes) -> tuple[bytes, bytes, bytes]:
    """RES, CK and IK, once the network has proved itself (TS 35.206 4.1)."""
    temp = aes(xor(rand, OPC))

    def out(data: bytes, turn: int, mask: bytes) -> bytes:
        data = xor(data, OPC)
        return xor(aes(xor(data[turn:] + data[:turn], mask)), OPC)

    two, ck, ik = (out(temp, 4 * n, (1 << n).to_bytes(16, "big")) for n in range(3))
    sqn_and_amf = xor(autn[:6], two) + autn[6:8]
    assert out(sqn_and_amf * 2, 8, temp)[:8] == autn[8:]
    return two[8:], ck, ik


def result(answer: Any) -> int:
    experimental = answer.experimental_result
    return int(answer.result_code or -experimental.experimental_result_code)


def texts(xml: bytes, tag: str) -> list[str | None]:
    return [element.text for element in ElementTree.fromstring(xml).iter(tag)]


def members(answer: Any, *path: int) -> Any:
    return answer.find_avps(*((code, TGPP) for code in path))[0].value


class Client(Application):  # type: ignore[misc]
    def __init__(self, application: int) -> None:
        super().__init__(application, is_auth_application=True)

    def stamp(self, message: Any) -> Any:
        message.auth_application_id = None
        return stamp(message, self.application_id)

    def ask(self, request: Any, **avps: object) -> Any:
        request.header.is_proxyable = True
        request.session_id = self.node.session_generator.next_id()
        request.origin_host = self.node.origin_host.encode()
        request.origin_realm = request.destination_realm = REALM.encode()
        for name, value in avps.items():
            setattr(request, name, value)
        return self.send_request(self.stamp(request), PATIENCE_SECONDS)

    def handle_request(self, request: Any) -> None:
        self.send_answer(self.stamp(self.generate_answer(request, 2001)))
        received.put(request)


def register(cx: Client) -> None:
    user = {"user_name": PRIVATE, "public_identity": f"sip:{PRIVATE}"}
    uar = commands.UserAuthorizationRequest()
    uaa = cx.ask(uar, visited_network_identifier=REALM.encode(), **user)
    assert result(uaa) == -2001 and uaa.server_capabilities.mandatory_capability == [7]

    # The library's MAR has RFC 4740's codes in place of 3GPP's, so these go by number.
    def challenge(scheme: str, *path: int) -> Any:
        mar = commands.MultimediaAuthRequest()
        mar.append_avp(Avp.new(607, TGPP, 1))
        mar.append_avp(Avp.new(612, TGPP, [Avp.new(608, TGPP, scheme)]))
        maa = cx.ask(mar, server_name=SERVER, **user)
        assert result(maa) == 2001
        return members(maa, 612, *path)

    aka = {avp.code: avp.value for avp in challenge("Digest-AKAv1-MD5")}
    assert sim(aka[609][:16], aka[609][16:]) == (aka[610], aka[625], aka[626])
    digest = {avp.code: avp.payload.decode() for avp in challenge("SIP Digest", 635)}
    assert digest[121] == hashlib.md5(f"{PRIVATE}:{REALM}:secret".encode()).hexdigest()

    saa = cx.ask(
        commands.ServerAssignmentRequest(),
        user_name=PRIVATE,
        public_identity=[f"sip:{PRIVATE}"],
        server_name=SERVER,
        server_assignment_type=1,
        user_data_already_available=0,
    )
    assert texts(saa.user_data, "Identity") == [f"sip:{PRIVATE}", "tel:+15550101"]
    lia = cx.ask(commands.LocationInfoRequest(), public_identity="tel:+15550101")
    assert (result(lia), lia.server_name) == (2001, SERVER)


def look_up(sh: Client) -> None:
    uda = sh.ask(
        commands.UserDataRequest(),
        user_identity=grouped.UserIdentity(public_identity="tel:+15550101"),
        data_reference=[12, 32],
    )
    assert texts(members(uda, 702), "SCSCFName") == [SERVER]
    assert texts(members(uda, 702), "IMSI") == [IMSI]


def attach(s6a: Client) -> None:
    air = commands.AuthenticationInformationRequest()
    count = Avp.new(constants.AVP_TGPP_NUMBER_OF_REQUESTED_VECTORS, TGPP, 2)
    info = constants.AVP_TGPP_REQUESTED_EUTRAN_AUTHENTICATION_INFO
    air.append_avp(Avp.new(info, TGPP, [count]))
    aia = s6a.ask(air, user_name=IMSI, visited_plmn_id=PLMN)
    assert len(aia.authentication_info.e_utran_vector) == 2
    for vector in aia.authentication_info.e_utran_vector:
        res, ck, ik = sim(vector.rand, vector.autn)
        text = b"\x10" + PLMN + b"\0\3" + vector.autn[:6] + b"\0\6"
        assert (vector.xres, vector.kasme) == (
            res,
            hmac.digest(ck + ik, text, "sha256"),
        )
    assert s6a.ask(commands.PurgeUeRequest(), user_name=IMSI).pua_flags == 0
    ula = s6a.ask(
        commands.UpdateLocationRequest(),
        user_name=IMSI,
        rat_type=1004,
        ulr_flags=0x22,
        visited_plmn_id=PLMN,
    )
    assert (result(ula), ula.ula_flags) == (2001, 1)


def describe(request: Any) -> str:
    if isinstance(request, commands.PushProfileRequest):
        return f"PPR {texts(request.user_data, 'Identity')[-1]}"
    if isinstance(request, commands.RegistrationTerminationRequest):
        reason = request.deregistration_reason.reason_code
        return f"RTR {request.user_name} reason {reason}"
    if isinstance(request, commands.CancelLocationRequest):
        why = f"type {request.cancellation_type} flags {request.clr_flags}"
        return f"CLR {request.user_name} {why}"
    return f"IDR {request.subscription_data.msisdn[::-1].hex()[::-1]}"


def main() -> None:
    signal.alarm(3 * PATIENCE_SECONDS)
    node = Node(f"client.{REALM}", REALM, ["127.0.0.1"])
    # The library would insist on an AVP that a PPR need not have.
    push = commands.PushProfileRequest
    push.avp_def = [it for it in push.avp_def if it.attr_name != "sip_auth_data_item"]
    node.cea_timeout = PATIENCE_SECONDS
    peer = node.add_peer(f"aaa://hss1.{REALM}:3871", REALM, ["127.0.0.1"], True)
    cx, sh, s6a = clients = [Client(id) for id in (16777216, 16777217, 16777251)]
    for client in clients:
        node.add_application(client, [peer])
    node.start()
    for client in clients:
        client.wait_for_ready(PATIENCE_SECONDS)
    register(cx)
    look_up(sh)
    attach(s6a)
    say("registered and attached")
    for _ in range(4):
        say(describe(received.get()))
    assert result(s6a.ask(commands.PurgeUeRequest(), user_name=IMSI)) == 2001
    say("done")


if __name__ == "__main__":
    try:
        main()
    except Exception:  # noqa: BLE001
        traceback.print_exc()
    # The library's threads take seconds to stop.
    os._exit(0)
