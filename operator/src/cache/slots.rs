//! Limits how many reconciles work at once, which bounds the operator's memory and its load on the API server.
//!
//! One that waits for a server that hangs uses neither, so it gives up its slot, and delays no other cache.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

const SLOTS: usize = 32;
/// How many reconciles may be under way: working, waiting for a slot, or waiting for a server that hangs. The
/// controller polls every one whenever any wakes, so this cannot be boundless.
pub const MAX_RECONCILES: u16 = 160;
/// Far longer than healthy servers take to answer.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Slots(Semaphore);

pub struct Slot<'a>(Option<SemaphorePermit<'a>>);

impl Slots {
    pub fn new() -> Self {
        Self(Semaphore::new(SLOTS))
    }

    pub async fn take(&self) -> Slot<'_> {
        Slot(self.0.acquire().await.ok())
    }
}

impl Slot<'_> {
    pub async fn give_up_if_slow<T>(&mut self, answers: impl Future<Output = T>) -> T {
        let mut answers = pin!(answers);
        if let Ok(answers) = tokio::time::timeout(PATIENCE, &mut answers).await {
            return answers;
        }
        drop(self.0.take());
        answers.await
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::future::{join_all, pending};

    use super::*;

    #[tokio::test]
    async fn only_a_reconcile_whose_servers_hang_makes_way_for_others() {
        let slots = Slots::new();
        let mut taken = join_all((0..SLOTS).map(|_| slots.take())).await;
        taken[0].give_up_if_slow(async {}).await;
        assert!(slots.take().now_or_never().is_none());

        tokio::select! {
            () = taken[0].give_up_if_slow(pending()) => unreachable!("the server never answers"),
            next = tokio::time::timeout(Duration::from_secs(60), slots.take()) => assert!(next.is_ok()),
        }
    }
}
