//! What the operating system says about this host: its boot, its name and its disks.

use std::{
    fs,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    sync::LazyLock,
};

use crate::{
    Millis,
    keys::{prefix, sha256},
};

/// The time since the host booted, by a clock that cannot be set. Two readings are comparable only
/// if they have the same `boot`.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Uptime {
    /// Identifies the boot.
    pub(crate) boot: u64,
    pub(crate) elapsed: Millis,
}

pub(crate) fn uptime() -> Uptime {
    // Where boots have no id, each process counts as a boot of its own.
    static BOOT: LazyLock<u64> =
        LazyLock::new(|| match fs::read("/proc/sys/kernel/random/boot_id") {
            Ok(id) => u64::from_be_bytes(prefix(&sha256(&id))),
            Err(_) => rand::random(),
        });
    // Unlike the monotonic clock, the boot-time clock keeps counting while the host is suspended.
    #[cfg(target_os = "linux")]
    let clock = rustix::time::ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    let clock = rustix::time::ClockId::Monotonic;
    let time = rustix::time::clock_gettime(clock);
    Uptime {
        boot: *BOOT,
        elapsed: time.tv_sec * 1000 + time.tv_nsec / 1_000_000,
    }
}

/// Identifies a folder by machine id, host name and canonical path. A copy of the folder, here or
/// on another host, gets a different identity.
pub(crate) fn place(folder: &Path) -> Vec<u8> {
    let machine = fs::read("/etc/machine-id").unwrap_or_default();
    let folder = folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
    [
        &machine,
        rustix::system::uname().nodename().to_bytes(),
        folder.as_os_str().as_bytes(),
    ]
    .join(&0)
}

/// The mount point of the file system on which `path` lies, or would lie if it were created.
pub(crate) fn mount_point(path: &Path) -> Option<PathBuf> {
    let path = nearest_existing(path)?;
    let mount = mount_of(&path)?;
    path.ancestors()
        .take_while(|ancestor| mount_of(ancestor) == Some(mount))
        .last()
        .map(Path::to_owned)
}

/// The device number and the mount id of `path`. The mount id tells a bind mount from its source;
/// it is 0 where the kernel does not report one.
fn mount_of(path: &Path) -> Option<(u64, u64)> {
    #[cfg(target_os = "linux")]
    let id = {
        use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
        statx(CWD, path, AtFlags::empty(), StatxFlags::MNT_ID).map_or(0, |about| about.stx_mnt_id)
    };
    #[cfg(not(target_os = "linux"))]
    let id = 0;
    Some((path.metadata().ok()?.dev(), id))
}

/// The name of the disk on which `path` lies, or would lie if it were created. The partitions of a
/// disk have its name.
pub(crate) fn disk_name(path: &Path) -> Option<String> {
    let device = nearest_existing(path)?.metadata().ok()?.dev();
    let number = format!(
        "{}:{}",
        rustix::fs::major(device as _),
        rustix::fs::minor(device as _)
    );
    // A file system without a block device, or a host without sysfs, has only the number.
    let Ok(mut disk) = Path::new("/sys/dev/block").join(&number).canonicalize() else {
        return Some(number);
    };
    if disk.join("partition").exists() {
        disk.pop();
    }
    Some(disk.file_name()?.to_string_lossy().into())
}

/// The canonical form of `path` or, if that does not exist, of its nearest ancestor that does.
pub(crate) fn nearest_existing(path: &Path) -> Option<PathBuf> {
    path.ancestors()
        .find_map(|ancestor| ancestor.canonicalize().ok())
}

/// The bytes that can still be written to the disk of `path`, if its file system reports a size.
pub(crate) fn free_bytes(path: &Path) -> Option<u64> {
    let space = rustix::fs::statvfs(path)
        .ok()
        .filter(|space| space.f_blocks > 0)?;
    Some(space.f_bavail.saturating_mul(space.f_frsize))
}
