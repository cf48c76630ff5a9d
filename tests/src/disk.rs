//! A file system of a test's own, to unmount or to fill.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

/// A tmpfs that keeps its files while it is unmounted. Drop it before the folder that holds its
/// mount point.
pub struct Disk {
    /// A second mount point, which keeps the tmpfs alive while the first is unmounted.
    home: TempDir,
    mount_point: PathBuf,
}

impl Disk {
    const SIZE: &str = "size=4g";

    /// Mounts a new tmpfs. If this user may not mount, prints a note and returns `None`.
    pub fn mounted_at(mount_point: PathBuf) -> Option<Self> {
        let home = tempfile::tempdir().unwrap();
        if !succeeds(
            "mount",
            &["-t", "tmpfs", "-o", Self::SIZE, "strew-test"],
            home.path(),
        ) {
            eprintln!("skipped: mounting is not permitted");
            return None;
        }
        fs::create_dir_all(&mount_point).unwrap();
        let disk = Self { home, mount_point };
        disk.mount();
        Some(disk)
    }

    pub fn mount(&self) {
        assert!(succeeds(
            "mount",
            &["--bind", self.home.path().to_str().unwrap()],
            &self.mount_point
        ));
    }

    pub fn unmount(&self) {
        assert!(succeeds("umount", &["--lazy"], &self.mount_point));
    }

    /// Leaves no byte free. The tmpfs is shrunk first, so that filling it takes little memory.
    pub fn fill(&self) {
        assert!(succeeds(
            "mount",
            &["-o", "remount,size=16m"],
            self.home.path()
        ));
        fs::write(self.home.path().join("filler"), vec![0; 17 << 20])
            .expect_err("the disk is full");
    }

    /// Undoes [`fill`](Self::fill).
    pub fn make_room(&self) {
        assert!(succeeds(
            "mount",
            &["-o", &format!("remount,{}", Self::SIZE)],
            self.home.path()
        ));
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        succeeds("umount", &["--lazy"], &self.mount_point);
        succeeds("umount", &["--lazy"], self.home.path());
    }
}

fn succeeds(program: &str, arguments: &[&str], path: &Path) -> bool {
    Command::new(program)
        .args(arguments)
        .arg(path)
        .output()
        .is_ok_and(|output| output.status.success())
}
