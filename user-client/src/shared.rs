//! One piece of work for all who asked before it began.

use std::sync::atomic::{AtomicU64, Ordering};
use tokio::sync::Mutex;

pub struct Shared<T> {
    /// How many runs have begun.
    begun: AtomicU64,
    /// The number of the last run that ended, and its result.
    last: Mutex<Option<(u64, T)>>,
}

impl<T> Default for Shared<T> {
    fn default() -> Self {
        Self {
            begun: AtomicU64::new(0),
            last: Mutex::new(None),
        }
    }
}

impl<T: Clone> Shared<T> {
    /// The result of a run that began after this call did, or of an earlier one that `suffices`.
    /// If the caller whose `work` is running cancels, the next one runs its own.
    pub async fn run(&self, suffices: impl Fn(&T) -> bool, work: impl Future<Output = T>) -> T {
        let before = self.begun.load(Ordering::SeqCst);
        let mut last = self.last.lock().await;
        if let Some((number, result)) = &*last
            && (*number > before || suffices(result))
        {
            return result.clone();
        }
        let number = self.begun.fetch_add(1, Ordering::SeqCst) + 1;
        last.insert((number, work.await)).1.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use std::pin::pin;
    use tokio::sync::oneshot;

    #[tokio::test]
    async fn callers_share_the_next_run_and_never_the_one_under_way() {
        let (shared, (end, ended)) = (Shared::default(), oneshot::channel());
        let mut first = pin!(shared.run(|_| false, async { ended.await.unwrap() }));
        assert_eq!((&mut first).now_or_never(), None);
        let mut later = [2, 3, 4].map(|own| Box::pin(shared.run(|_| false, async move { own })));
        for waiting in &mut later {
            assert_eq!(waiting.now_or_never(), None);
        }
        end.send(1).unwrap();
        assert_eq!(first.await, 1);
        assert_eq!(futures_util::future::join_all(later).await, [2, 2, 2]);
        assert_eq!(shared.run(|_| false, async { 5 }).await, 5);
        assert_eq!(shared.run(|&last| last == 5, async { 6 }).await, 5);
    }

    #[tokio::test]
    async fn a_cancelled_run_is_taken_over() {
        let shared = Shared::default();
        let mut first = Box::pin(shared.run(|_| false, std::future::pending()));
        let mut second = pin!(shared.run(|_| false, async { 2 }));
        assert_eq!(
            ((&mut first).now_or_never(), (&mut second).now_or_never()),
            (None, None)
        );
        drop(first);
        assert_eq!(second.await, 2);
    }
}
