//! The files that the checks read.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use walkdir::{DirEntry, WalkDir};

/// The text of Rust and SQL files, by their path from the workspace's root.
pub struct Sources(pub BTreeMap<PathBuf, String>);

impl Sources {
    /// Reads the workspace that holds the current directory.
    pub fn of_workspace() -> Self {
        let current = std::env::current_dir().unwrap();
        let root = current
            .ancestors()
            .find(|dir| is_workspace(dir))
            .expect("run this inside a Cargo workspace");
        let mut files = BTreeMap::new();
        for entry in WalkDir::new(root)
            .min_depth(1)
            .into_iter()
            .filter_entry(|entry| !is_generated(entry))
        {
            let path = entry.unwrap().into_path();
            if path
                .extension()
                .is_some_and(|extension| extension == "rs" || extension == "sql")
            {
                files.insert(
                    path.strip_prefix(root).unwrap().to_owned(),
                    fs::read_to_string(&path).unwrap(),
                );
            }
        }
        Self(files)
    }

    /// The first file of each library and each binary.
    pub fn crate_roots(&self) -> impl Iterator<Item = &Path> {
        self.0
            .keys()
            .map(PathBuf::as_path)
            .filter(|path| path.ends_with("src/lib.rs") || path.ends_with("src/main.rs"))
    }
}

fn is_workspace(dir: &Path) -> bool {
    fs::read_to_string(dir.join("Cargo.toml"))
        .is_ok_and(|manifest| manifest.lines().any(|line| line == "[workspace]"))
}

fn is_generated(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    name.starts_with('.') || name == "target" || name == "node_modules"
}
