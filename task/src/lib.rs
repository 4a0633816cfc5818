//! Tells a member that one of its tasks or threads has panicked, so that it does not run on without it.
//!
//! Work that a [`PanicMonitor`] watches passes the monitor on to whatever it starts through [`spawn`], [`watched`] or
//! [`watched_blocking`], so no function needs it as an argument. Only a panic that ends the work is reported. One that
//! the work catches, as it does around users' code, is not.
//!
//! A task that serves one request is not watched. Its panic fails that request and leaves the member whole.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

tokio::task_local! {
    static CURRENT: PanicMonitor;
}

/// Records the first panic among the tasks and threads of one member. Clones share the record.
#[derive(Clone, Debug, Default)]
pub struct PanicMonitor(Arc<Record>);

#[derive(Debug, Default)]
struct Record {
    cause: OnceLock<String>,
    reported: Notify,
}

impl PanicMonitor {
    /// The monitor that watches the calling code. Unwatched code gets a new one.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    /// Wraps a future so that its panic is reported before it unwinds further.
    pub fn watch<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        let monitor = self.clone();
        let caught = AssertUnwindSafe(work).catch_unwind();
        CURRENT.scope(self.clone(), caught.map(move |outcome| monitor.report_and_resume(outcome)))
    }

    /// Calls a function, and reports its panic before it unwinds further.
    pub fn watch_blocking<T>(&self, work: impl FnOnce() -> T) -> T {
        self.report_and_resume(CURRENT.sync_scope(self.clone(), || catch_unwind(AssertUnwindSafe(work))))
    }

    /// Reports a panic that the caller has caught only in order to clean up.
    pub fn report(&self, payload: &(dyn Any + Send)) {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or_else(|| payload.downcast_ref::<&str>().copied()).unwrap_or("it gave no message");
        self.0.cause.get_or_init(|| format!("a task of the member has panicked: {message}"));
        self.0.reported.notify_waiters();
    }

    /// A description of the first panic, if there has been one.
    pub fn cause(&self) -> Option<&str> {
        self.0.cause.get().map(String::as_str)
    }

    /// Waits for the first panic, and gives its description.
    pub async fn wait(&self) -> &str {
        loop {
            // The waiter is made before the check, so that a report between the two is not missed.
            let reported = self.0.reported.notified();
            match self.cause() {
                Some(cause) => return cause,
                None => reported.await,
            }
        }
    }

    fn report_and_resume<T>(&self, outcome: std::thread::Result<T>) -> T {
        outcome.unwrap_or_else(|payload| {
            self.report(&*payload);
            resume_unwind(payload)
        })
    }
}

/// Spawns a tokio task under the caller's monitor.
pub fn spawn<F: Future<Output: Send> + Send + 'static>(work: F) -> JoinHandle<F::Output> {
    tokio::spawn(watched(work))
}

/// Puts a future that will run as another task under the caller's monitor.
pub fn watched<F: Future>(work: F) -> impl Future<Output = F::Output> {
    PanicMonitor::current().watch(work)
}

/// Puts a function that will run on another thread under the caller's monitor.
pub fn watched_blocking<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let monitor = PanicMonitor::current();
    move || monitor.watch_blocking(work)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_in_a_thread_that_a_task_has_started_reaches_only_its_own_monitor() {
        let monitor = PanicMonitor::default();
        let other = PanicMonitor::default();
        let start_thread = async { drop(std::thread::spawn(watched_blocking(|| panic!("no room")))) };
        monitor.watch(async { spawn(start_thread).await.unwrap() }).await;
        other.watch(async { spawn(async {}).await.unwrap() }).await;
        assert_eq!(monitor.wait().await, "a task of the member has panicked: no room");
        assert_eq!(other.cause(), None);
    }

    #[tokio::test]
    async fn a_panic_that_the_work_catches_is_not_reported() {
        let monitor = PanicMonitor::default();
        let caught = monitor.watch(async { catch_unwind(|| panic!("in a user's code")) }).await;
        assert!(caught.is_err());
        assert_eq!(monitor.cause(), None);
    }
}
