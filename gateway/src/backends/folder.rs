//! The local file system, with a listing that fails when it cannot see everything.
//!
//! The listing of [`LocalFileSystem`] leaves out every file on which `stat` fails, whatever the cause: a failing disk,
//! a stale network mount, a folder that may be read but not entered.

use std::{fmt, io};

use async_trait::async_trait;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, local::LocalFileSystem, path::Path,
};
use walkdir::{DirEntry, WalkDir};

/// Files that are listed in one trip to a blocking thread.
const PAGE: usize = 1024;

#[derive(Debug)]
pub(super) struct Folders(LocalFileSystem);

impl Folders {
    pub(super) fn new() -> Self {
        Self(LocalFileSystem::new().with_fsync(true))
    }
}

impl fmt::Display for Folders {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for Folders {
    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let folder = format!("/{}", prefix.map_or("", Path::as_ref));
        let entries = WalkDir::new(folder).min_depth(1).follow_links(true).into_iter();
        let files = entries.filter_map(|entry| describe(entry).transpose());
        let pages = stream::try_unfold(files, |mut files| async move {
            let read = move || {
                let page: Vec<_> = files.by_ref().take(PAGE).collect();
                (!page.is_empty()).then(|| (stream::iter(page), files))
            };
            tokio::task::spawn_blocking(read).await.map_err(failure)
        });
        pages.try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.0.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.0.put_multipart_opts(path, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(paths)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}

/// Describes a file for a listing. Returns `None` for a folder, a file that is being written, or one that was deleted
/// meanwhile.
fn describe(entry: walkdir::Result<DirEntry>) -> Result<Option<ObjectMeta>> {
    let (metadata, entry) = match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
        Ok(found) => found,
        Err(error) if is_absence(&error) => return Ok(None),
        Err(error) => return Err(failure(error)),
    };
    if !metadata.is_file() || is_being_written(&entry) {
        return Ok(None);
    }
    Ok(Some(ObjectMeta {
        location: Path::from_absolute_path(entry.path())?,
        last_modified: metadata.modified().map_err(failure)?.into(),
        size: metadata.len(),
        e_tag: None,
        version: None,
    }))
}

fn is_absence(error: &walkdir::Error) -> bool {
    // If the listed folder is a link to nowhere, its files are likely on a disk that is not mounted.
    let is_broken_link = error.depth() == 0 && error.path().is_some_and(std::path::Path::is_symlink);
    error.io_error().is_some_and(|error| error.kind() == io::ErrorKind::NotFound) && !is_broken_link
}

/// [`LocalFileSystem`] writes through files named `NAME#NUMBER`.
fn is_being_written(entry: &DirEntry) -> bool {
    let suffix = entry.file_name().to_str().and_then(|name| name.split_once('#')).map_or("", |(_, suffix)| suffix);
    !suffix.is_empty() && suffix.bytes().all(|byte| byte.is_ascii_digit())
}

fn failure(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::Generic { store: "folder", source: Box::new(error) }
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use super::*;

    async fn list(store: &dyn ObjectStore, folder: &std::path::Path) -> Result<Vec<(Path, u64)>> {
        let objects = store.list(Some(&Path::from_absolute_path(folder).unwrap()));
        let mut objects: Vec<_> = objects.map_ok(|object| (object.location, object.size)).try_collect().await?;
        objects.sort();
        Ok(objects)
    }

    #[tokio::test]
    async fn a_sound_folder_is_listed_as_object_store_lists_it() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("my 100% [shares] é");
        fs::create_dir_all(folder.join("packs/empty")).unwrap();
        let numbered = (0..=PAGE).map(|number| format!("packs/{number}"));
        for name in numbered.chain(["half#1", "whole#", "whole#a", "a b%20"].map(String::from)) {
            fs::write(folder.join(&name), &name).unwrap();
        }
        symlink("nowhere", folder.join("foreign link")).unwrap();
        for (listed, count) in [(folder.clone(), PAGE + 4), (folder.join("absent"), 0)] {
            let objects = list(&Folders::new(), &listed).await.unwrap();
            assert_eq!(objects.len(), count);
            assert_eq!(objects, list(&LocalFileSystem::new(), &listed).await.unwrap());
        }
    }

    #[tokio::test]
    async fn a_link_to_nowhere_is_not_an_empty_folder() {
        let root = tempfile::tempdir().unwrap();
        symlink("unmounted/journal", root.path().join("journal")).unwrap();
        assert!(list(&Folders::new(), &root.path().join("journal")).await.is_err());
    }

    /// Permissions do not stop root, so the file's path is made longer than any that `stat` takes.
    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn a_file_that_cannot_be_examined_fails_the_listing() {
        let root = tempfile::tempdir().unwrap();
        let short = root.path().join("short");
        fs::create_dir(&short).unwrap();
        fs::write(short.join("f".repeat(250)), "share").unwrap();
        let mut deep = root.path().to_owned();
        while deep.as_os_str().len() < 3900 {
            deep.push("d".repeat(100));
        }
        fs::create_dir_all(&deep).unwrap();
        fs::rename(short, deep.join("journal")).unwrap();
        assert_eq!(list(&LocalFileSystem::new(), root.path()).await.unwrap(), []);
        assert!(list(&Folders::new(), root.path()).await.is_err());
    }
}
