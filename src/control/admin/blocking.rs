//! Making a call that blocks from the server's thread, which must not.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::problem::{Kind, Problem};
use super::{Caller, EXCHANGE_TIMEOUT, Server};

/// An order over a million users takes seconds to plan, and other calls wait behind it.
const STORE_TIMEOUT: Duration = Duration::from_secs(60);

impl Server {
    pub(super) async fn wait_for_store<T: Send + 'static>(
        &self,
        caller: &Caller,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let turn = self.store_calls.clone().try_acquire_owned();
        let turn = turn.map_err(|_| Kind::Busy.because("too many requests wait for the store"))?;
        // The turn goes with the call, which runs on if the client leaves.
        let call = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            call()
        });
        caller.deadline.store(Instant::now() + STORE_TIMEOUT + EXCHANGE_TIMEOUT);
        let outcome = timeout(STORE_TIMEOUT, call).await;
        caller.deadline.store(Instant::now() + EXCHANGE_TIMEOUT);
        match outcome {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(_)) => Err(Kind::Store.because("the call has failed: see the node's log")),
            Err(_) => {
                Err(Kind::Timeout.because("the store has not answered. A change may yet be made"))
            }
        }
    }
}
