//! What a phone tells its owner.

use super::CallId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Also after each refresh. [`Ue::binding`](super::Ue::binding) has the rest.
    Registered {
        expires: u32,
    },
    RegistrationFailed {
        failure: Failure,
        will_retry: bool,
    },
    Unregistered(Loss),
    /// It registers afresh. Its calls stay, and so does the old binding until there is a new one.
    Restoring(Cause),
    /// It has read a NOTIFY about its registration.
    Notified,
    /// `from` is the asserted identity, or else From. `to` is P-Called-Party-ID, or else To.
    Incoming {
        call: CallId,
        from: String,
        to: String,
    },
    /// The other end rings.
    Ringing(CallId),
    /// The caller has had the 200, or the callee the ACK.
    Established(CallId),
    /// Comes exactly once for each call.
    Ended {
        call: CallId,
        end: End,
    },
    Message {
        from: String,
        text: String,
    },
    /// With 408 if nothing came.
    MessageAnswered(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// With 408 if nothing came.
    Refused(u16),
    /// The challenge was not made with the SIM's key.
    ForgedChallenge,
    /// It cannot be read, or is of a kind that the account has no secret for.
    UnusableChallenge,
    /// The 200 does not list this contact.
    NotBound,
}

/// Why it registers afresh. For all but the first two it turns to the next P-CSCF.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A 504 or a NOTIFY in the name of its Service-Route.
    Forgotten,
    /// A 401 to an INVITE.
    Challenged,
    /// A 504 or a NOTIFY in the name of its Path: the P-CSCF cannot reach the S-CSCF.
    NoWayOn,
    Silence,
    Reattached,
}

/// How a registration ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Asked,
    Expired,
    /// By the network, which wants a new one. The phone makes it.
    Deactivated,
    /// By the network, for good.
    Rejected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The INVITE's final code, at either end: 487 if cancelled, and 408 if nothing came.
    Failed(u16),
    /// By this end, with the code that its BYE got.
    HungUp(u16),
    RemoteHungUp,
}
