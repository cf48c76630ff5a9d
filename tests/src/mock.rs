//! A WebDAV account inside the test's own process, which can be told to misbehave.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{Request, State},
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use walkdir::WalkDir;

use crate::{Setup, Strew, size_of_folder};

/// A server on loopback that keeps its files in a temporary folder. It serves while the test awaits
/// something.
pub struct Mock {
    // Declared before `account`, so that the server stops before its folder is removed.
    _serving: AbortOnDropHandle<()>,
    account: Arc<Account>,
    pub port: u16,
}

/// A request to a [`Mock`].
#[derive(Clone)]
pub struct Call {
    pub method: String,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
    account: Arc<Account>,
}

type Handler = Arc<dyn Fn(&Call) -> Response + Send + Sync>;

struct Account {
    folder: TempDir,
    settings: Mutex<Settings>,
}

#[derive(Default)]
struct Settings {
    handler: Option<Handler>,
    capacity: Option<u64>,
    refused_changes: usize,
}

impl Mock {
    /// The bearer token that may do everything.
    pub const OWNER: &str = "owner-token";
    /// The bearer token that may only read and list.
    pub const READER: &str = "reader-token";

    pub async fn start() -> Self {
        let account = Arc::new(Account {
            folder: tempfile::tempdir().unwrap(),
            settings: Mutex::default(),
        });
        fs::create_dir(account.folder.path().join("shares")).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let router = Router::new().fallback(answer).with_state(account.clone());
        let serving = tokio::spawn(async move { axum::serve(listener, router).await.unwrap() });
        Self {
            _serving: AbortOnDropHandle::new(serving),
            account,
            port,
        }
    }

    /// Three accounts, and a setup whose backends `b0`, `b1` and `b2` are in them.
    pub async fn pool() -> (Setup, [Self; 3]) {
        let mocks = [
            Self::start().await,
            Self::start().await,
            Self::start().await,
        ];
        let backends: Vec<_> = mocks
            .iter()
            .zip(["b0", "b1", "b2"])
            .map(|(mock, name)| mock.backend(name))
            .collect();
        (Strew::builder().set("backends", backends), mocks)
    }

    /// `http://127.0.0.1:port`.
    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// An entry for `backends`.
    pub fn backend(&self, name: &str) -> Value {
        let url = format!("{}/shares", self.endpoint());
        json!({ "name": name, "url": url, "options": { "bearer_token": Self::OWNER } })
    }

    /// Where the backend's files are.
    pub fn shares(&self) -> PathBuf {
        self.account.folder.path().join("shares")
    }

    /// Lets `handler` answer every request. It can leave one to the server with [`Call::serve`].
    pub fn answer_with(&self, handler: impl Fn(&Call) -> Response + Send + Sync + 'static) {
        self.account.settings.lock().unwrap().handler = Some(Arc::new(handler));
    }

    /// Ends [`answer_with`](Self::answer_with).
    pub fn behave(&self) {
        self.account.settings.lock().unwrap().handler = None;
    }

    /// From now on, a PUT gets 507 if the account would hold more than this.
    pub fn set_capacity(&self, bytes: u64) {
        self.account.settings.lock().unwrap().capacity = Some(bytes);
    }

    /// How often [`READER`](Self::READER) has tried to change something.
    pub fn refused_changes(&self) -> usize {
        self.account.settings.lock().unwrap().refused_changes
    }
}

async fn answer(State(account): State<Arc<Account>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let Ok(body) = to_bytes(body, usize::MAX).await else {
        return reply(400, "");
    };
    let handler = account.settings.lock().unwrap().handler.clone();
    let call = Call {
        method: head.method.to_string(),
        uri: head.uri,
        headers: head.headers,
        body,
        account,
    };
    handler.map_or_else(|| call.serve(), |handler| handler(&call))
}

/// An answer with no content type.
pub fn reply(status: u16, body: impl Into<Body>) -> Response {
    Response::builder()
        .status(status)
        .body(body.into())
        .unwrap()
}

pub fn redirect(status: u16, location: &str) -> Response {
    Response::builder()
        .status(status)
        .header(header::LOCATION, location)
        .body(Body::empty())
        .unwrap()
}

/// A login form, with the `ETag` and the date that a web server gives a file.
pub fn web_page(status: u16) -> Response {
    let page =
        "<!DOCTYPE html><html><head><title>Sign in</title></head><body><form></form></body></html>";
    let head = Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, "text/html");
    head.header(header::ETAG, "\"page\"")
        .header(header::LAST_MODIFIED, EPOCH)
        .body(page.into())
        .unwrap()
}

const EPOCH: &str = "Thu, 01 Jan 1970 00:00:00 GMT";

impl Call {
    /// Whether the request has this method, and its path holds `part`.
    pub fn is(&self, method: &str, part: &str) -> bool {
        self.method == method && self.uri.path().contains(part)
    }

    /// Carries the request out as a sound server would, if it has a token that allows it.
    pub fn serve(&self) -> Response {
        let authorization = self
            .headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok());
        match authorization.and_then(|value| value.strip_prefix("Bearer ")) {
            Some(Mock::READER) if !["GET", "HEAD", "PROPFIND"].contains(&self.method.as_str()) => {
                self.account.settings.lock().unwrap().refused_changes += 1;
                reply(403, "")
            }
            Some(Mock::OWNER | Mock::READER) => self.serve_from(self.account.folder.path()),
            _ => reply(401, ""),
        }
    }

    /// Carries the request out on the files under `root`, whoever asks.
    pub fn serve_from(&self, root: &Path) -> Response {
        let path = root.join(self.uri.path().trim_matches('/'));
        let outcome = match self.method.as_str() {
            "GET" | "HEAD" => self.read(&path),
            "PUT" => self.write(&path),
            "DELETE" => fs::remove_file(path).map(|()| reply(204, "")),
            "MKCOL" => fs::create_dir(path).map(|()| reply(201, "")),
            "PROPFIND" => self.list(root, |_| true).map(|listing| reply(207, listing)),
            _ => Ok(reply(405, "")),
        };
        outcome.unwrap_or_else(|error| match error.kind() {
            io::ErrorKind::NotFound if self.method == "PUT" || self.method == "MKCOL" => {
                reply(409, "")
            }
            io::ErrorKind::NotFound => reply(404, ""),
            io::ErrorKind::AlreadyExists => reply(405, ""),
            _ => reply(500, error.to_string()),
        })
    }

    /// The body of the answer to a PROPFIND, with only those of the folder's files that `keep`
    /// accepts.
    pub fn listing(&self, keep: impl Fn(&Path) -> bool) -> String {
        self.list(self.account.folder.path(), keep).unwrap()
    }

    fn read(&self, path: &Path) -> io::Result<Response> {
        let bytes = Bytes::from(fs::read(path)?);
        let Some(range) = self.headers.get(header::RANGE) else {
            return Ok(reply(200, bytes));
        };
        let (first, last) = range
            .to_str()
            .unwrap()
            .strip_prefix("bytes=")
            .unwrap()
            .split_once('-')
            .unwrap();
        let first: usize = first.parse().unwrap();
        if first >= bytes.len() {
            return Ok(reply(416, ""));
        }
        let last = last.parse().unwrap_or(usize::MAX).min(bytes.len() - 1);
        let range = [(
            header::CONTENT_RANGE,
            format!("bytes {first}-{last}/{}", bytes.len()),
        )];
        Ok((
            StatusCode::PARTIAL_CONTENT,
            range,
            bytes.slice(first..=last),
        )
            .into_response())
    }

    fn write(&self, path: &Path) -> io::Result<Response> {
        let capacity = self.account.settings.lock().unwrap().capacity;
        let needed = || size_of_folder(self.account.folder.path()) + self.body.len() as u64;
        if capacity.is_some_and(|capacity| needed() > capacity) {
            return Ok(reply(507, "Insufficient Storage"));
        }
        fs::write(path, &self.body).map(|()| reply(201, ""))
    }

    fn list(&self, root: &Path, keep: impl Fn(&Path) -> bool) -> io::Result<String> {
        let name = self.uri.path().trim_matches('/');
        let mut entries = entry(root, name)?;
        let depth = match self.headers.get("depth").map(|depth| depth.as_bytes()) {
            None | Some(b"0") => 0,
            Some(b"1") => 1,
            Some(_) => usize::MAX,
        };
        let below = WalkDir::new(root.join(name)).max_depth(depth).into_iter();
        for child in below.flatten().skip(1).filter(|child| keep(child.path())) {
            let name = child.path().strip_prefix(root).unwrap();
            entries += &entry(root, &name.to_string_lossy())?;
        }
        Ok(format!(
            r#"<?xml version="1.0" encoding="UTF-8"?><D:multistatus xmlns:D="DAV:">{entries}</D:multistatus>"#
        ))
    }
}

fn entry(root: &Path, name: &str) -> io::Result<String> {
    let metadata = fs::metadata(root.join(name))?;
    let modified = httpdate::fmt_http_date(metadata.modified()?);
    let slash = if metadata.is_dir() { "/" } else { "" };
    let kind = match metadata.is_dir() {
        true => "<D:resourcetype><D:collection/></D:resourcetype>".to_owned(),
        false => format!(
            "<D:resourcetype/><D:getcontentlength>{}</D:getcontentlength>",
            metadata.len()
        ),
    };
    Ok(format!(
        "<D:response><D:href>/{name}{slash}</D:href><D:propstat><D:prop>{kind}<D:\
         getlastmodified>{modified}</D:getlastmodified></D:prop><D:status>HTTP/1.1 200 \
         OK</D:status></D:propstat></D:response>"
    ))
}
