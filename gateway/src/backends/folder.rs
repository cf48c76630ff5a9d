//! The local file system, with fast reads of ranges, and a listing that fails when it cannot see
//! everything.
//!
//! The listing of [`LocalFileSystem`] leaves out every file on which `stat` fails, whatever the
//! cause: a failing disk, a stale network mount, a folder that may be read but not entered.

use std::{fmt, fs::Metadata, io, ops::Range};

use async_trait::async_trait;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use object_store::{
    CopyOptions, Error, GetOptions, GetRange, GetResult, GetResultPayload, ListResult,
    MultipartUpload, ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload,
    PutResult, Result, local::LocalFileSystem, path::Path,
};
use walkdir::{DirEntry, WalkDir};

use super::folder_reads::Reader;

/// Files that are listed in one trip to a blocking thread.
const PAGE: usize = 1024;

#[derive(Debug)]
pub(super) struct Folders {
    files: LocalFileSystem,
    reader: Reader,
}

impl Folders {
    pub(super) fn new() -> Self {
        Self {
            files: LocalFileSystem::new().with_fsync(true),
            reader: Reader::default(),
        }
    }
}

impl fmt::Display for Folders {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for Folders {
    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let folder = format!("/{}", prefix.map_or("", Path::as_ref));
        let entries = WalkDir::new(folder)
            .min_depth(1)
            .follow_links(true)
            .into_iter();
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
        self.files.list_with_delimiter(prefix).await
    }

    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.files.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.files.put_multipart_opts(path, options).await
    }

    /// A range past the end of a file gives no bytes and no error, so that a truncated share counts
    /// as damaged.
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let Some(range) = unconditional_range(&options) else {
            return self.files.get_opts(path, options).await;
        };
        let read = self.reader.read(
            format!("/{path}").into(),
            range.start as usize..range.end as usize,
        );
        let (bytes, metadata) = read.await.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Error::NotFound {
                path: path.to_string(),
                source: error.into(),
            },
            _ => failure(error),
        })?;
        Ok(GetResult {
            range: range.start..range.start + bytes.len() as u64,
            payload: GetResultPayload::Stream(stream::iter([Ok(bytes.into())]).boxed()),
            meta: object_meta(path.clone(), &metadata)?,
            attributes: Default::default(),
            extensions: Default::default(),
        })
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(paths)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.files.copy_opts(from, to, options).await
    }
}

/// The range of a read that asks for nothing else.
fn unconditional_range(options: &GetOptions) -> Option<Range<u64>> {
    match options {
        GetOptions {
            range: Some(GetRange::Bounded(range)),
            head: false,
            if_match: None,
            if_none_match: None,
            if_modified_since: None,
            if_unmodified_since: None,
            ..
        } => Some(range.clone()),
        _ => None,
    }
}

fn object_meta(location: Path, metadata: &Metadata) -> Result<ObjectMeta> {
    let last_modified = metadata.modified().map_err(failure)?.into();
    Ok(ObjectMeta {
        location,
        last_modified,
        size: metadata.len(),
        e_tag: None,
        version: None,
    })
}

/// Describes a file for a listing. Returns `None` for a folder, a file that is being written, or
/// one that was deleted meanwhile.
fn describe(entry: walkdir::Result<DirEntry>) -> Result<Option<ObjectMeta>> {
    let (metadata, entry) = match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
        Ok(found) => found,
        Err(error) if is_absence(&error) => return Ok(None),
        Err(error) => return Err(failure(error)),
    };
    if !metadata.is_file() || is_being_written(&entry) {
        return Ok(None);
    }
    object_meta(Path::from_absolute_path(entry.path())?, &metadata).map(Some)
}

fn is_absence(error: &walkdir::Error) -> bool {
    // If the listed folder is a link to nowhere, its files are likely on a disk that is not
    // mounted.
    let is_broken_link =
        error.depth() == 0 && error.path().is_some_and(std::path::Path::is_symlink);
    error
        .io_error()
        .is_some_and(|error| error.kind() == io::ErrorKind::NotFound)
        && !is_broken_link
}

/// [`LocalFileSystem`] writes through files named `NAME#NUMBER`.
fn is_being_written(entry: &DirEntry) -> bool {
    let suffix = entry
        .file_name()
        .to_str()
        .and_then(|name| name.split_once('#'))
        .map_or("", |(_, suffix)| suffix);
    !suffix.is_empty() && suffix.bytes().all(|byte| byte.is_ascii_digit())
}

fn failure(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::Generic {
        store: "folder",
        source: Box::new(error),
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use super::*;

    async fn list(store: &dyn ObjectStore, folder: &std::path::Path) -> Result<Vec<(Path, u64)>> {
        let objects = store.list(Some(&Path::from_absolute_path(folder).unwrap()));
        let mut objects: Vec<_> = objects
            .map_ok(|object| (object.location, object.size))
            .try_collect()
            .await?;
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
            assert_eq!(
                objects,
                list(&LocalFileSystem::new(), &listed).await.unwrap()
            );
        }
    }

    #[tokio::test]
    async fn a_link_to_nowhere_is_not_an_empty_folder() {
        let root = tempfile::tempdir().unwrap();
        symlink("unmounted/journal", root.path().join("journal")).unwrap();
        assert!(
            list(&Folders::new(), &root.path().join("journal"))
                .await
                .is_err()
        );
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
        assert_eq!(
            list(&LocalFileSystem::new(), root.path()).await.unwrap(),
            []
        );
        assert!(list(&Folders::new(), root.path()).await.is_err());
    }
}
