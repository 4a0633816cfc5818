//! A disk that can be filled: a tmpfs in a mount namespace of its own, which needs no privilege and ends with the test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::harness::Running;

pub(super) struct Volume {
    /// Leads into the namespace.
    root: PathBuf,
    _holder: Running,
}

impl Volume {
    pub(super) fn mount(at: &Path) -> Self {
        fs::create_dir(at).unwrap();
        let (mut unshare, script) =
            (Command::new("unshare"), "mount -t tmpfs -o size=256m none \"$0\" && echo mounted && exec cat");
        let (holder, mut lines) =
            Running::spawn(unshare.args(["-Urm", "sh", "-c", script]).arg(at).stdin(Stdio::piped()));
        assert_eq!(lines.next().as_deref(), Some("mounted"));
        Self { root: format!("/proc/{}/root{}", holder.0.id(), at.display()).into(), _holder: holder }
    }

    pub(super) fn data(&self) -> PathBuf {
        self.root.join("data")
    }

    /// Takes all but so many bytes.
    pub(super) fn fill(&self, left: u64) {
        let ballast = fs::File::create(self.root.join("ballast")).unwrap();
        // In steps, since the member may take some meanwhile.
        while let step @ 1.. = self.space()[1].saturating_sub(left).min(8 << 20) {
            let _ = rustix::fs::fallocate(
                &ballast,
                rustix::fs::FallocateFlags::empty(),
                ballast.metadata().unwrap().len(),
                step,
            );
        }
    }

    pub(super) fn free(&self) {
        fs::remove_file(self.root.join("ballast")).unwrap();
    }

    /// By the member.
    pub(super) fn used(&self) -> u64 {
        let [all, free] = self.space();
        all - free - fs::metadata(self.root.join("ballast")).map_or(0, |ballast| ballast.len())
    }

    fn space(&self) -> [u64; 2] {
        let disk = rustix::fs::statvfs(&self.root).unwrap();
        [disk.f_blocks, disk.f_bavail].map(|blocks| blocks * disk.f_frsize)
    }
}
