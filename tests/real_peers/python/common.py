"""What the peers that are built on python-diameter have in common."""

import os
import time
from typing import Any, NoReturn

from diameter.message import constants  # type: ignore[import-untyped]
from diameter.message.avp import grouped  # type: ignore[import-untyped]

REALM = "ims.test"
ADDRESS = os.environ.get("ADDRESS", "127.0.0.1")
CX = constants.APP_3GPP_CX
LIFETIME_SECONDS = 180
PATIENCE_SECONDS = 30


def say(*words: object) -> None:
    os.write(1, (" ".join(map(str, words)) + "\n").encode())


def stamp(message: Any, application: int = CX) -> Any:
    message.auth_session_state = constants.E_AUTH_SESSION_STATE_NO_STATE_MAINTAINED
    message.vendor_specific_application_id = grouped.VendorSpecificApplicationId(
        constants.VENDOR_TGPP, application
    )
    return message


def serve(node: Any) -> NoReturn:
    node.start()
    say("started")
    # A signal that another thread takes is handled only when this one wakes.
    while True:
        time.sleep(0.05)
