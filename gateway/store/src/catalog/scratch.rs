//! A temporary catalog for one job. It is deleted when it is dropped.

use std::{fs, path::Path, time::Duration};

use tempfile::TempDir;

use super::Catalog;
use crate::{Environment, Error, Result, limits};

const PREFIX: &str = "strew-scratch-";
/// A scratch folder that was left alone for this long belongs to a process that was killed.
const ABANDONED: Duration = Duration::from_hours(7 * 24);

pub(crate) struct Scratch {
    pub(crate) catalog: Catalog,
    folder: TempDir,
}

impl Scratch {
    /// Creates the catalog under the folder `beside` if possible, and otherwise in the system's
    /// temporary folder. The former is preferred because the catalog grows as large as the real
    /// one, and the temporary folder may be in memory.
    pub(crate) async fn new(env: &Environment, beside: Option<&Path>) -> Result<Self> {
        let beside = beside.map(Path::to_owned);
        let create = move || {
            let create_in = |parent: &Path| {
                remove_abandoned(parent);
                tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent)
            };
            if let Some(parent) = beside
                && let Ok(folder) = create_in(&parent)
            {
                return Ok(folder);
            }
            create_in(&std::env::temp_dir())
        };
        let failed = |error| Error::Setup(format!("a temporary folder cannot be created: {error}"));
        let folder = env.blocking(create).await?.map_err(failed)?;
        let catalog = Catalog::in_folder(folder.path(), limits::MIN_MEMORY, env);
        catalog.prepare().await?;
        Ok(Self { catalog, folder })
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }
}

fn remove_abandoned(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let age = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
        if entry.file_name().to_string_lossy().starts_with(PREFIX) && age() > Some(ABANDONED) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}
