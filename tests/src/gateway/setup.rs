//! A gateway's configuration, before it is a file.

use serde_json::{Value, json};

use crate::{ADMIN, ALICE, BOB};

/// Starts as 2-of-3 on folders named `b0`, `b1` and `b2`, with the three test keys, no cache and no
/// grace period.
#[derive(Clone)]
#[must_use]
pub struct Setup {
    pub(super) config: Value,
    pub(super) environment: Vec<(String, String)>,
    pub(super) tls: bool,
}

impl Setup {
    pub(super) fn new() -> Self {
        let keys = [ALICE, BOB, ADMIN].map(|key| {
            json!({
                "id": key.id,
                "secret": key.secret,
                "user": key.user,
                "admin": key.id == ADMIN.id,
            })
        });
        let config =
            json!({ "access_keys": keys, "cache": { "size": "0" }, "gc": { "grace": "0s" } });
        Self {
            config,
            environment: Vec::new(),
            tls: false,
        }
        .folders(2, 3)
    }

    /// A `needed`-of-`count` code on folders.
    pub fn folders(self, needed: usize, count: usize) -> Self {
        let backends: Vec<_> = (0..count).map(Self::folder).collect();
        self.set("coding.needed", needed).set("backends", backends)
    }

    /// The entry under `backends` for the folder that [`Strew::backend`](crate::Strew::backend)
    /// gives.
    pub fn folder(index: usize) -> Value {
        json!({ "name": format!("b{index}"), "url": format!("file://./backends/b{index}") })
    }

    /// Sets a key such as `cache.size` or `backends.0.quota`. Null removes it.
    pub fn set(mut self, path: &str, value: impl Into<Value>) -> Self {
        *self.entry(path) = value.into();
        self
    }

    /// Adds an entry to `access_keys` or `backends`.
    pub fn push(mut self, path: &str, value: Value) -> Self {
        self.entry(path).as_array_mut().unwrap().push(value);
        self
    }

    /// Sets a variable for every command.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Serves HTTPS, with a certificate that [`Strew::ca_file`](crate::Strew::ca_file) vouches for.
    pub fn tls(mut self) -> Self {
        self.tls = true;
        self.set("tls", json!({ "cert": "cert.pem", "key": "key.pem" }))
    }

    pub(super) fn toml(&self) -> String {
        pairs(&self.config).join("\n") + "\n"
    }

    fn entry(&mut self, path: &str) -> &mut Value {
        path.split('.').fold(&mut self.config, |value, step| {
            match step.parse::<usize>() {
                Ok(index) => &mut value[index],
                Err(_) => &mut value[step],
            }
        })
    }
}

fn pairs(table: &Value) -> Vec<String> {
    let present = table
        .as_object()
        .unwrap()
        .iter()
        .filter(|(_, value)| !value.is_null());
    present
        .map(|(key, value)| format!("{key} = {}", inline(value)))
        .collect()
}

/// JSON's strings, numbers and booleans are TOML's too.
fn inline(value: &Value) -> String {
    match value {
        Value::Object(_) => format!("{{ {} }}", pairs(value).join(", ")),
        Value::Array(items) => {
            format!(
                "[{}]",
                items
                    .iter()
                    .filter(|item| !item.is_null())
                    .map(inline)
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        }
        scalar => scalar.to_string(),
    }
}
