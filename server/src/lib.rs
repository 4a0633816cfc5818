//! A Tidegate member, to run inside your own program. The `tidegate serve` command is a thin shell around it.
//!
//! ```
//! use tidegate_server::{Config, Member};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let text = r#"
//!     site = { name = "london" }
//!     api = { listen = "127.0.0.1:0" }
//!     region.orders = {}
//! "#;
//! let member = Member::start(Config::parse(text, folder.path().join("london.toml"))?).await?;
//! println!("serving on http://{}", member.api_address());
//! member.stop().await;
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

mod api;
mod budget;
mod config;
mod listener;
mod member;
mod metrics;
pub mod offline;
mod permissions;
mod queries;
mod site;
mod status;
mod store;
mod stream;

pub use config::{Config, ConfigError};
pub use listener::{Listener, ListenerError};
pub use member::{Member, StartError};
pub use store::{KeySender, Loader, Store, StoreChange, StoreError};
pub use tidegate_client as client;
pub use tidegate_client::{Client, Event, Op};
pub use tidegate_conflict::{Candidate, Conflict, Resolution, Resolve};
pub use tidegate_query::{Filter, Subject, Substitute};
pub use tidegate_script::{Call, Function, PendingWrite, Writer};
