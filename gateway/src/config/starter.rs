//! The files that Strew writes for its operator: a first configuration, and the master key.

use std::{fs::File, io::Write, path::Path};

use anyhow::{Context, Result};
use rand::distr::{Alphanumeric, SampleString};

/// Writes a configuration with three local folders and a random admin key.
pub fn write_starter(path: &Path, listen: &str) -> Result<()> {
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
/// exists.
pub fn create_private(path: &Path, text: &str) -> Result<()> {
    let create = || {
        let path = std::path::absolute(path)?;
        let folder = path.parent().unwrap_or(&path);
        std::fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist_noclobber(&path)?;
        File::open(folder)?.sync_all()
    };
    create().with_context(|| format!("cannot create {}", path.display()))
}
