//! Telling systemd how the node is. Without `NOTIFY_SOCKET` nothing is sent.

use sd_notify::NotifyState;

pub fn ready(status: &str) {
    tell(&[NotifyState::Ready, NotifyState::Status(status)]);
}

/// [`ready`] must follow, whatever comes of it.
pub fn reloading() {
    let now = NotifyState::monotonic_usec_now();
    tell(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(now)));
}

pub fn stopping() {
    tell(&[NotifyState::Stopping, NotifyState::Status("draining")]);
}

fn tell(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}
