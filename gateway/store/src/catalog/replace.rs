//! Makes way for a new catalog without destroying the one that is there.

use std::{fmt, path::PathBuf};

use super::{Catalog, db::Mode, handle::Source, migrations, sqlite};
use crate::Result;

/// Where a catalog that was replaced is kept.
pub(crate) enum Kept {
    /// The damaged SQLite file itself, moved to this path.
    Moved(PathBuf),
    /// A copy of the SQLite file.
    Copied(PathBuf),
    /// Copies of the PostgreSQL tables in the same database, whose names start with `prefix`.
    Tables {
        prefix: String,
        tables: Vec<&'static str>,
    },
}

impl fmt::Display for Kept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Moved(path) | Self::Copied(path) => path.display().fmt(f),
            Self::Tables { prefix, .. } => write!(f, "the tables {prefix}*"),
        }
    }
}

impl Catalog {
    /// Makes sure that a catalog can be written here. A SQLite file that is damaged is moved out of
    /// the way.
    pub(crate) async fn prepare(&self) -> Result<Option<Kept>> {
        let mut moved = None;
        if let Source::Sqlite { path, .. } = &*self.source {
            let path = path.clone();
            let now = self.env.now();
            moved = self
                .env
                .blocking(move || sqlite::prepare(&path, now))
                .await??;
        }
        self.writing().await?;
        Ok(moved.map(Kept::Moved))
    }

    /// Copies the catalog, if there is one.
    pub(crate) async fn keep_copy(&self) -> Result<Option<Kept>> {
        let tables = self.read(migrations::tables).await?;
        let now = self.env.now();
        if tables.is_empty() {
            return Ok(None);
        }
        if let Source::Sqlite { path, .. } = &*self.source {
            let path = path.clone();
            return Ok(Some(Kept::Copied(
                self.env
                    .blocking(move || sqlite::keep_copy(&path, now))
                    .await??,
            )));
        }
        let prefix = format!("replaced_{now}_");
        let copies = tables
            .iter()
            .map(|table| format!("CREATE TABLE {prefix}{table} AS SELECT * FROM {table}"))
            .collect();
        self.run_together(copies).await?;
        Ok(Some(Kept::Tables { prefix, tables }))
    }

    /// Removes the copy of a catalog that was not replaced after all.
    pub(crate) async fn discard_copy(&self, copy: Kept) {
        match copy {
            Kept::Moved(_) => {}
            Kept::Copied(path) => {
                let _ = self.env.blocking(|| std::fs::remove_file(path)).await;
            }
            Kept::Tables { prefix, tables } => {
                let drops = tables
                    .iter()
                    .map(|table| format!("DROP TABLE {prefix}{table}"))
                    .collect();
                let _ = self.run_together(drops).await;
            }
        }
    }

    /// Runs statements in one transaction, while no one else commits.
    async fn run_together(&self, statements: Vec<String>) -> Result<()> {
        let mut session = self.writing().await?;
        let run = session.with(move |db| {
            db.begin(Mode::Rebuild)?;
            db.rows("SELECT format FROM state /*? FOR UPDATE */", &[])?;
            statements
                .iter()
                .try_for_each(|statement| db.script(statement))?;
            db.end(true)
        });
        run.await
    }
}
