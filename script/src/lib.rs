//! Users' code: Rhai in a sandbox, and the traits of writers and functions, which Rhai and Rust both implement.
//!
//! Nothing here knows of shards. A function reaches entries through a [`Workspace`].

mod code;
mod function;
mod huge;
mod json;
mod sandbox;
mod script;
mod writer;

pub use code::{Code, Registered};
pub use function::{Call, Function, Invocation, Workspace};
pub use json::{from_json, to_json};
pub use script::{Failure, Script, on_large_stack};
pub use writer::{PendingWrite, Writer, pending_write, vet, vet_transaction};

#[cfg(test)]
mod tests;
