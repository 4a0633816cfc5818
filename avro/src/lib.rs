//! Avro data as natural JSON, and back.
//!
//! apache-avro parses schemas, and reads and writes the binary encoding. Its own mapping to JSON rounds numbers and
//! does not say which field is at fault, so the mapping and the resolution of one schema against another are here.

mod container;
mod from_json;
mod misfit;
mod scalar;
mod schema;
mod to_json;

pub use container::{ContainerReader, ContainerWriter, MAGIC};
pub use misfit::Misfit;
pub use schema::{MAX_SCHEMA_BYTES, STACK_BYTES, Schema};

#[cfg(test)]
mod tests;
