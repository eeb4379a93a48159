//! What one worker's proxy tells the metrics.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::control::results::Results;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// Requests sent to a next hop, not counting retransmissions
            requests_forwarded,
            /// Responses passed back to a caller
            responses_forwarded,
            /// Final responses that the proxy made itself
            responses_generated,
            /// Retransmitted requests that were absorbed
            retransmissions_received,
            /// Messages sent again
            retransmissions_sent,
            /// Requests moved to another instance
            failovers,
            /// Requests that a live next hop never answered
            timeouts,
            /// OPTIONS probes sent
            probes_sent,
            /// CRLF keep-alives answered
            keep_alives,
            /// Finished transactions forgotten early, to make room
            transactions_evicted,
        }
        drops {
            /// The message was malformed; a request that could be answered got an error
            malformed,
            /// A connection was closed because it had lost its framing
            framing_lost,
            /// A TLS connection was closed because its certificate has no name that may connect
            certificate_refused,
            /// The response matched no transaction
            stray_response,
            /// An untrusted source named its own next hop, and got 403
            relaying_denied,
            /// No next hop was up, or the one named had failed
            no_next_hop,
            /// The request got 503 because a table was full or a worker was behind
            overloaded,
            /// The message was too large for UDP, or there was no room or connection to send it
            send_failed,
        }
    }
}

#[derive(Debug, Default)]
pub struct Status {
    pub counters: Counters,
    pub results: Results,
    pub transactions: AtomicUsize,
    pub unanswered: AtomicUsize,
    pub message_bytes: AtomicUsize,
}

pub fn gauges(workers: &[Arc<Status>]) -> Vec<(&'static str, &'static str, u64)> {
    let sum = |gauge: fn(&Status) -> &AtomicUsize| {
        workers.iter().map(|worker| gauge(worker).load(Relaxed) as u64).sum()
    };
    vec![
        ("transactions", "Transactions held, finished ones included", sum(|it| &it.transactions)),
        ("pending_requests", "Requests with no final response yet", sum(|it| &it.unanswered)),
        ("message_memory_bytes", "Memory holding copies of messages", sum(|it| &it.message_bytes)),
    ]
}
