//! The few things Tidegate asks of a file system, behind a trait so that tests can cut the power.

mod folder;
#[cfg(any(test, feature = "simulation"))]
mod simulated;
mod system;

use std::fmt::Debug;
use std::io;
use std::path::Path;

pub use folder::{File, Folder};
#[cfg(any(test, feature = "simulation"))]
pub use simulated::{Loss, SimulatedDisk};
pub use system::SystemDisk;

/// A file system. Changes to a directory are durable only after [`sync_dir`](Self::sync_dir).
pub trait Disk: Debug + Send + Sync {
    /// Opens a file to read and write, first creating it if `create` is set and it is absent.
    fn open(&self, path: &Path, create: bool) -> io::Result<Box<dyn DiskFile>>;
    /// The names in a directory.
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Creates a directory and its parents, durably.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    /// Removes an empty directory.
    fn remove_dir(&self, dir: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    fn free_bytes(&self, dir: &Path) -> io::Result<u64>;
}

/// An open file. Its contents and length are durable only after [`sync`](Self::sync).
pub trait DiskFile: Debug + Send + Sync {
    fn length(&self) -> io::Result<u64>;
    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_length(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Locks the file until it is closed. False if someone else holds it.
    fn try_lock(&self) -> io::Result<bool>;
}
