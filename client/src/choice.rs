//! What some calls leave to their caller.

/// What becomes of a function's call whose member is lost before it has answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailover {
    /// It fails, and may have taken effect.
    Fail,
    /// It is made again. The function must be idempotent.
    Repeat,
}

/// What a load from a store does at a key that has a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnExisting {
    /// The value stays.
    Keep,
    /// The store's takes its place.
    Replace,
}

/// What becomes of a change of configuration that can lose data, send it somewhere new, or take protection away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnDataLoss {
    /// It is [held back](crate::ConfigChange::held).
    Hold,
    /// It is made.
    Force,
}

/// Whether a subscription's consumer gets the entries that a new query already matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum InitialResults {
    /// It gets only later changes.
    Skip,
    /// It starts over with a snapshot.
    Send,
}
