//! Bounds on the bytes that all requests together, or all answers, may hold.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;

#[derive(Debug, thiserror::Error)]
#[error("the member has no room for more {0} now; try again")]
pub(crate) struct Overload(&'static str);

#[derive(Debug)]
pub(crate) struct Budget {
    what: &'static str,
    limit: usize,
    used: AtomicUsize,
}

/// It is given back when it is dropped.
#[derive(Debug)]
pub(crate) struct Share {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(what: &'static str, limit: u64) -> Arc<Self> {
        Arc::new(Self { what, limit: limit as usize, used: AtomicUsize::new(0) })
    }

    pub(crate) fn check(&self) -> Result<(), Overload> {
        if self.used.load(Ordering::Relaxed) > self.limit { Err(Overload(self.what)) } else { Ok(()) }
    }

    pub(crate) fn share(self: &Arc<Self>) -> Share {
        Share { budget: self.clone(), bytes: 0 }
    }

    /// The same bytes, which count for as long as they live.
    pub(crate) fn charge(self: &Arc<Self>, bytes: Bytes) -> Bytes {
        struct Charged(Bytes, Share);
        impl AsRef<[u8]> for Charged {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        let mut charged = Charged(bytes, self.share());
        charged.1.set(charged.0.len());
        Bytes::from_owner(charged)
    }
}

impl Share {
    pub(crate) fn resize(&mut self, bytes: usize) -> Result<(), Overload> {
        let before = self.bytes;
        self.set(bytes);
        if bytes > before { self.budget.check().inspect_err(|_| self.set(0)) } else { Ok(()) }
    }

    fn set(&mut self, bytes: usize) {
        self.budget.used.fetch_add(bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes)), Ordering::Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}
