//! Plans what to copy and what to delete, before any of it is done.

use std::{
    collections::BTreeMap,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use strew_dedup::Md5;
use walkdir::WalkDir;

use super::{
    blocking::blocking,
    folder::{Target, is_partial, mtime_of},
    gateway::Gateway,
    location::{Address, Location},
};
use crate::rest::model::ObjectEntry;

pub enum Action {
    Upload(PathBuf, Address),
    Download(Address, Target),
    Copy(Address, Address),
    /// From a pipe or device; `None` is standard input.
    PipeIn(Option<PathBuf>, Address),
    /// To a pipe or device; `None` is standard output.
    PipeOut(Address, Box<ObjectEntry>, Option<PathBuf>),
    DeleteObject(Address),
    DeleteFile(Target),
}

pub struct Task {
    pub action: Action,
    /// What to tell the user.
    pub label: String,
    pub size: u64,
}

#[derive(Default)]
pub struct Plan {
    pub copies: Vec<Task>,
    /// These run only if everything else succeeds.
    pub deletions: Vec<Task>,
    pub unchanged: u64,
    /// Links and special files.
    pub skipped: Vec<PathBuf>,
    /// The errors of files that cannot be copied. The other files still are.
    pub faults: Vec<Error>,
}

/// A file or an object in a tree.
struct Entry {
    size: u64,
    mtime: SystemTime,
    etag: Option<String>,
}

/// The entries of a tree, by their names below its root, with `/` between folders.
type Tree = BTreeMap<String, Entry>;

impl Plan {
    /// Plans the copy of one file or object. With `into`, the destination is treated as a folder
    /// whatever it looks like.
    pub async fn copy_one(
        &mut self,
        gateway: &Gateway,
        from: &Location,
        to: &Location,
        into: bool,
    ) -> Result<()> {
        let (name, size, object) = match from {
            Location::Standard => (None, None, None),
            Location::Local(path) => {
                let metadata = path
                    .metadata()
                    .with_context(|| format!("cannot read {from}"))?;
                ensure!(
                    !metadata.is_dir(),
                    "{from} is a folder: use --recursive, or `strew sync`"
                );
                (
                    path.file_name().and_then(|name| name.to_str()),
                    metadata.is_file().then_some(metadata.len()),
                    None,
                )
            }
            Location::Remote(address) => {
                ensure!(
                    !address.is_folder(),
                    "{from} is a folder: use --recursive, or `strew sync`"
                );
                let object = gateway
                    .object(address)
                    .await
                    .with_context(|| format!("cannot read {from}"))?;
                (
                    address.key.rsplit('/').next(),
                    Some(object.size),
                    Some(Box::new(object)),
                )
            }
        };
        let into = match to {
            Location::Standard if into => bail!("standard output takes one object"),
            Location::Standard => false,
            Location::Local(path) => {
                into || path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/")
            }
            Location::Remote(address) => into || address.is_folder(),
        };
        let name = into
            .then(|| name.with_context(|| format!("give {from} a name at the destination")))
            .transpose()?;
        let shown = name.map_or_else(|| to.clone(), |name| join(to, name));
        let is_special = |path: &Path| path.metadata().is_ok_and(|metadata| !metadata.is_file());
        let action = match (from.clone(), shown.clone(), object) {
            (Location::Standard, Location::Remote(to), _) => Action::PipeIn(None, to),
            (Location::Local(path), Location::Remote(to), _) if size.is_none() => {
                Action::PipeIn(Some(path), to)
            }
            (Location::Remote(from), Location::Standard, Some(object)) => {
                Action::PipeOut(from, object, None)
            }
            (Location::Remote(from), Location::Local(path), Some(object))
                if !into && is_special(&path) =>
            {
                Action::PipeOut(from, object, Some(path))
            }
            (from, ..) => copy(from, to, name)?,
        };
        self.copies.push(Task {
            action,
            label: format!("{from} -> {shown}"),
            size: size.unwrap_or(0),
        });
        Ok(())
    }

    pub async fn copy_tree(
        &mut self,
        gateway: &Gateway,
        from: &Location,
        to: &Location,
    ) -> Result<()> {
        if matches!(from, Location::Local(path) if path.is_file()) {
            return self.copy_one(gateway, from, to, true).await;
        }
        let tree = self.list(gateway, from).await?;
        ensure!(
            !tree.is_empty() || matches!(from, Location::Local(_)),
            "there is nothing under {}",
            join(from, "")
        );
        tree.iter()
            .for_each(|(name, entry)| self.add(from, to, name, entry));
        Ok(())
    }

    pub async fn sync(
        gateway: &Gateway,
        from: &Location,
        to: &Location,
        delete: bool,
    ) -> Result<Self> {
        if let (Location::Remote(from), Location::Remote(to)) = (from, to) {
            let [from, to] = [from, to].map(|root| root.join("").to_string());
            ensure!(
                !from.starts_with(&to) && !to.starts_with(&from),
                "one of {from} and {to} lies within the other"
            );
        }
        let mut plan = Self::default();
        let wanted = plan.list(gateway, from).await?;
        let skipped = plan.skipped.len();
        let mut present = match to {
            Location::Local(path) if !path.try_exists()? => Tree::new(),
            _ => plan.list(gateway, to).await?,
        };
        plan.skipped.truncate(skipped);
        // An empty source is more likely an unmounted disk or a misspelt prefix than a request to
        // delete everything.
        ensure!(
            !(delete && wanted.is_empty() && !present.is_empty()),
            "{from} is empty: --delete would empty {to}"
        );

        let from = from.clone();
        let to = to.clone();
        blocking(move || {
            for (name, entry) in &wanted {
                match present.remove(name) {
                    Some(old) if is_same([(&from, entry), (&to, &old)], name) => {
                        plan.unchanged += 1
                    }
                    _ => plan.add(&from, &to, name, entry),
                }
            }
            for name in present.keys().filter(|_| delete) {
                // A skipped link or special file still exists in the source, so its counterpart is
                // not deleted.
                if matches!(
                    join(&from, name),
                    Location::Local(path) if plan.skipped.iter().any(|it| path.starts_with(it))
                ) {
                    continue;
                }
                let action = match &to {
                    Location::Remote(root) => Action::DeleteObject(root.join(name)),
                    Location::Local(root) => Action::DeleteFile(Target::inside(root, name)?),
                    Location::Standard => continue,
                };
                plan.deletions.push(Task {
                    action,
                    label: format!("delete {}", join(&to, name)),
                    size: 0,
                });
            }
            Ok(plan)
        })
        .await
    }

    fn add(&mut self, from: &Location, to: &Location, name: &str, entry: &Entry) {
        let source = join(from, name);
        match copy(source.clone(), to, Some(name)) {
            Ok(action) => self.copies.push(Task {
                action,
                label: format!("{source} -> {}", join(to, name)),
                size: entry.size,
            }),
            Err(fault) => self.faults.push(fault.context(source)),
        }
    }

    async fn list(&mut self, gateway: &Gateway, root: &Location) -> Result<Tree> {
        let prefix = match root {
            Location::Standard => bail!("- is not a folder"),
            Location::Local(path) => return tokio::task::block_in_place(|| self.walk(path)),
            Location::Remote(address) => address.join(""),
        };
        let mut tree = Tree::new();
        let mut next = Some(String::new());
        while let Some(after) = next {
            let page = gateway.objects(&prefix, "", &after).await?;
            // An empty object whose key ends in a slash only marks a folder.
            for object in page
                .objects
                .iter()
                .filter(|object| object.size > 0 || !object.key.ends_with('/'))
            {
                let name = object
                    .key
                    .strip_prefix(&prefix.key)
                    .context("the listing strays from its prefix")?;
                tree.insert(
                    name.into(),
                    Entry {
                        size: object.size,
                        mtime: mtime_of(object),
                        etag: Some(object.etag.clone()),
                    },
                );
            }
            next = page.next;
        }
        Ok(tree)
    }

    fn walk(&mut self, root: &Path) -> Result<Tree> {
        std::fs::read_dir(root)
            .with_context(|| format!("cannot read the folder {}", root.display()))?;
        let mut tree = Tree::new();
        let walk = WalkDir::new(root).min_depth(1).into_iter();
        for found in walk.filter_entry(|found| !found.file_name().to_str().is_some_and(is_partial))
        {
            let added = found.map_err(Error::from).and_then(|found| {
                let path = found.path();
                let metadata = found.metadata()?;
                if metadata.is_file() {
                    let name = path
                        .strip_prefix(root)?
                        .to_str()
                        .ok_or_else(|| anyhow!("{path:?} is not UTF-8, as a key must be"))?;
                    tree.insert(
                        name.into(),
                        Entry {
                            size: metadata.len(),
                            mtime: metadata.modified()?,
                            etag: None,
                        },
                    );
                } else if !metadata.is_dir() {
                    self.skipped.push(path.into());
                }
                Ok(())
            });
            self.faults.extend(added.err());
        }
        Ok(tree)
    }
}

/// Joins `name` to `root`, for display and reading only. A path that is written must go through
/// [`Target`].
fn join(root: &Location, name: &str) -> Location {
    match root {
        Location::Local(path) => Location::Local(path.join(name)),
        Location::Remote(address) => Location::Remote(address.join(name)),
        Location::Standard => Location::Standard,
    }
}

/// The action that copies to `name` within `to`, or without a name to `to` itself.
fn copy(from: Location, to: &Location, name: Option<&str>) -> Result<Action> {
    let remote = |to: &Address| name.map_or_else(|| to.clone(), |name| to.join(name));
    Ok(match (from, to) {
        (Location::Local(path), Location::Remote(to)) => Action::Upload(path, remote(to)),
        (Location::Remote(from), Location::Remote(to)) => Action::Copy(from, remote(to)),
        (Location::Remote(from), Location::Local(path)) => Action::Download(
            from,
            name.map_or_else(|| Target::named(path), |name| Target::inside(path, name))?,
        ),
        _ => bail!("- is not a folder"),
    })
}

/// Whether both sides have the same content. Two objects are compared by ETag. A file is hashed
/// only if it has the object's size but another time.
fn is_same(sides: [(&Location, &Entry); 2], name: &str) -> bool {
    let [(_, first), (_, second)] = sides;
    let file = sides.iter().find_map(|(root, _)| {
        if let Location::Local(root) = root {
            Some(root.join(name))
        } else {
            None
        }
    });
    let etag = first.etag.as_ref().or(second.etag.as_ref());
    first.size == second.size
        && match file {
            None => first.etag == second.etag,
            Some(_) if first.mtime == second.mtime => true,
            Some(file) => etag.is_some_and(|etag| {
                !etag.contains('-') && md5(&file).is_ok_and(|md5| md5 == *etag)
            }),
        }
}

fn md5(path: &Path) -> std::io::Result<String> {
    let mut file = File::open(path)?;
    let mut md5 = Md5::default();
    let mut buffer = vec![0; 256 << 10];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hex::encode(md5.finish())),
            length => md5.update(&buffer[..length]),
        }
    }
}
