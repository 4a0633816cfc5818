//! A disk in memory that knows what has been synced, and so what a power cut may take.
//!
//! Killing a process never loses the page cache, so only this shows a missing or misplaced sync.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Disk, DiskFile};

const SECTOR_BYTES: usize = 512;

/// What a power cut does to everything that was not synced.
#[derive(Clone, Copy, Debug)]
pub enum Loss {
    All,
    /// As when only the process is killed.
    None,
    /// Each sector, resize and directory change survives or not, by this seed.
    Some(u64),
}

#[derive(Clone)]
enum Edit {
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl Edit {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Resize(length) => bytes.resize(*length, 0),
            Self::Write(offset, data) => {
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[*offset..][..data.len()].copy_from_slice(data);
            }
        }
    }
}

#[derive(Default)]
struct Inode {
    current: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Edit>,
}

type Names = BTreeMap<PathBuf, usize>;

/// One atomic change to a directory: names, and the inodes they now stand for.
type Relink = Vec<(PathBuf, Option<usize>)>;

fn relink(names: &mut Names, change: &Relink) {
    for (path, inode) in change {
        match inode {
            Some(inode) => names.insert(path.clone(), *inode),
            None => names.remove(path),
        };
    }
}

#[derive(Default)]
struct State {
    inodes: Vec<Inode>,
    names: Names,
    durable_names: Names,
    unsynced_names: Vec<Relink>,
    capacity: Option<u64>,
    failing_syncs: bool,
}

impl State {
    fn relink(&mut self, change: Relink) {
        relink(&mut self.names, &change);
        self.unsynced_names.push(change);
    }

    fn free_bytes(&self) -> u64 {
        let used: usize = self.names.values().map(|inode| self.inodes[*inode].current.len()).sum();
        self.capacity.unwrap_or(u64::MAX).saturating_sub(used as u64)
    }
}

type Observer = Box<dyn FnMut(&SimulatedDisk) + Send>;

/// Clones share one disk.
#[derive(Clone, Default)]
pub struct SimulatedDisk {
    state: Arc<Mutex<State>>,
    observer: Arc<Mutex<Option<Observer>>>,
}

impl fmt::Debug for SimulatedDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SimulatedDisk")
    }
}

impl SimulatedDisk {
    /// Calls `observer` after each write, sync and directory change, before its caller hears of it.
    pub fn observe(&self, observer: impl FnMut(&Self) + Send + 'static) {
        *self.observer.lock() = Some(Box::new(observer));
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.state.lock().capacity = Some(bytes);
    }

    pub fn fail_syncs(&self) {
        self.state.lock().failing_syncs = true;
    }

    /// Every file's path and length.
    pub fn files(&self) -> Vec<(PathBuf, u64)> {
        let state = self.state.lock();
        state.names.iter().map(|(path, inode)| (path.clone(), state.inodes[*inode].current.len() as u64)).collect()
    }

    /// A separate disk that holds what this one would after a power cut now.
    #[must_use]
    pub fn after_power_cut(&self, loss: Loss) -> Self {
        let mut dice = fastrand::Rng::with_seed(if let Loss::Some(seed) = loss { seed } else { 0 });
        let mut survives = || match loss {
            Loss::All => false,
            Loss::None => true,
            Loss::Some(_) => dice.u8(..4) > 0,
        };
        let state = self.state.lock();
        let mut after = State { names: state.durable_names.clone(), ..State::default() };
        state.unsynced_names.iter().filter(|_| survives()).for_each(|change| relink(&mut after.names, change));
        for number in after.names.values_mut() {
            let inode = &state.inodes[std::mem::replace(number, after.inodes.len())];
            let mut bytes = inode.durable.clone();
            inode.unsynced.iter().filter(|_| survives()).for_each(|edit| edit.apply(&mut bytes));
            after.inodes.push(Inode { current: bytes.clone(), durable: bytes, unsynced: Vec::new() });
        }
        after.durable_names = after.names.clone();
        Self { state: Arc::new(Mutex::new(after)), observer: Arc::default() }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let mut observer = self.observer.lock();
        let result = change(&mut self.state.lock())?;
        if let Some(observer) = observer.as_mut() {
            observer(self);
        }
        Ok(result)
    }

    fn inode(&self, path: &Path) -> io::Result<usize> {
        self.state.lock().names.get(path).copied().ok_or_else(|| ErrorKind::NotFound.into())
    }
}

impl Disk for SimulatedDisk {
    fn open(&self, path: &Path, create: bool) -> io::Result<Box<dyn DiskFile>> {
        let inode = match self.inode(path) {
            Err(_) if create => self.change(|state| {
                state.relink(vec![(path.into(), Some(state.inodes.len()))]);
                state.inodes.push(Inode::default());
                Ok(state.inodes.len() - 1)
            }),
            found => found,
        };
        Ok(Box::new(SimulatedFile { disk: self.clone(), inode: inode? }))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let name = |(path, _): (PathBuf, u64)| Some(path.strip_prefix(dir).ok()?.iter().next()?.to_str()?.to_owned());
        let mut names: Vec<_> = self.files().into_iter().filter_map(name).collect();
        names.dedup();
        Ok(names)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let inode = self.inode(from)?;
        self.change(|state| {
            state.relink(vec![(from.into(), None), (to.into(), Some(inode))]);
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.inode(path)?;
        self.change(|state| {
            state.relink(vec![(path.into(), None)]);
            Ok(())
        })
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn remove_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.change(|State { unsynced_names, durable_names, .. }| {
            let in_dir = unsynced_names.extract_if(.., |change| change[0].0.parent() == Some(dir));
            in_dir.for_each(|change| relink(durable_names, &change));
            Ok(())
        })
    }

    fn free_bytes(&self, _: &Path) -> io::Result<u64> {
        Ok(self.state.lock().free_bytes())
    }
}

#[derive(Debug)]
struct SimulatedFile {
    disk: SimulatedDisk,
    inode: usize,
}

impl SimulatedFile {
    fn edit(&self, length: usize, edits: impl IntoIterator<Item = Edit>) -> io::Result<()> {
        self.disk.change(|state| {
            if length.saturating_sub(state.inodes[self.inode].current.len()) as u64 > state.free_bytes() {
                return Err(ErrorKind::StorageFull.into());
            }
            let inode = &mut state.inodes[self.inode];
            for edit in edits {
                edit.apply(&mut inode.current);
                inode.unsynced.push(edit);
            }
            Ok(())
        })
    }
}

impl DiskFile for SimulatedFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.disk.state.lock().inodes[self.inode].current.len() as u64)
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let state = self.disk.state.lock();
        let bytes = state.inodes[self.inode].current.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut at = offset as usize;
        let (first, rest) = bytes.split_at(bytes.len().min(SECTOR_BYTES - at % SECTOR_BYTES));
        let sectors = [first].into_iter().chain(rest.chunks(SECTOR_BYTES)).map(|sector| {
            at += sector.len();
            Edit::Write(at - sector.len(), sector.to_vec())
        });
        self.edit(offset as usize + bytes.len(), sectors)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.edit(length as usize, [Edit::Resize(length as usize)])
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.change(|state| {
            if state.failing_syncs {
                return Err(io::Error::other("simulated input/output error"));
            }
            let Inode { durable, unsynced, .. } = &mut state.inodes[self.inode];
            unsynced.drain(..).for_each(|edit| edit.apply(durable));
            Ok(())
        })
    }

    fn try_lock(&self) -> io::Result<bool> {
        Ok(true)
    }
}
