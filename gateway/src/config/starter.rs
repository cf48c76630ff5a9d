//! The files that Strew writes for its operator: a first configuration, and the master key.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use rand::distr::{Alphanumeric, SampleString};

/// As many symbolic links as Linux follows in a row.
const MAX_LINKS: usize = 40;

/// Writes a configuration with three local folders and a random admin key, as [`create_private`]
/// does.
pub fn write_starter(path: &Path, listen: &str) -> Result<PathBuf> {
    let random = |length| Alphanumeric.sample_string(&mut rand::rng(), length);
    let id = random(20).to_uppercase();
    let secret = random(40);
    let backends = ["a", "b", "c"]
        .map(|name| {
            format!("\n[[backends]]\nname = \"{name}\"\nurl = \"file://./strew-backends/{name}\"\n")
        })
        .concat();
    let text = format!(
        r#"# Written by `strew serve`. Paths are relative to this file.
listen = {listen:?}
data_dir = "strew-data"        # catalog and cache; `strew recover` can rebuild it
key_file = "strew-master.key"  # keep a copy: nothing can be read without it

[coding]
needed = 2                     # any 2 of the backends bring the data back

[[access_keys]]
id = "{id}"
secret = "{secret}"
user = "admin"
admin = true

# Three folders on one disk are for trying Strew out. To move to real accounts, add those, set
# `retired = true` on these, and run `strew rebalance`.{backends}"#
    );
    create_private(path, &text)
}

/// Atomically creates a file that only its owner can read, and syncs it to disk. Fails if the file
/// exists. If `path` is a symbolic link, the link stays and its target is created.
///
/// Returns the path of the new file. To undo the call, remove that, and not `path`.
pub fn create_private(path: &Path, text: &str) -> Result<PathBuf> {
    let create = || {
        let target = follow_links(std::path::absolute(path)?)?;
        let folder = target.parent().unwrap_or(&target);
        // A link into a missing folder may lead to a disk that is not mounted. A master key that
        // was written there would vanish under the mount.
        ensure!(
            folder.exists() || !path.is_symlink(),
            "it is a link into {}, which does not exist",
            folder.display()
        );
        fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist_noclobber(&target)?;
        File::open(folder)?.sync_all()?;
        Ok(target)
    };
    create().with_context(|| format!("cannot create {}", path.display()))
}

/// Where a chain of symbolic links ends. Unlike [`fs::canonicalize`], this needs no file there.
fn follow_links(mut path: PathBuf) -> Result<PathBuf> {
    for _ in 0..=MAX_LINKS {
        if !path.is_symlink() {
            return Ok(path);
        }
        let target = fs::read_link(&path)?;
        path.pop();
        path.push(target);
    }
    bail!("its symbolic links form a loop")
}
