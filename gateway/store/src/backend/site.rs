//! Who can see what a backend is sent: its account, and the failure domain that the account is in.

use std::{path::PathBuf, sync::Arc};

use parking_lot::Mutex;

use crate::{
    BackendOptions, host,
    keys::{prefix, sha256},
};

/// A short hash that stands for an account or a domain in a pack's receipts. If two collide, they
/// count as one, which errs on the side of resealing.
pub(crate) type SiteId = [u8; 4];

/// Backends that are lost together, and whose shares one party can read together.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Domain {
    /// The provider, the disk or, for a backend that has neither, the backend's name.
    pub(crate) name: Arc<str>,
    pub(crate) is_disk: bool,
    pub(crate) id: SiteId,
}

/// The account and the domain of one backend.
pub(crate) struct Site {
    /// Stands for the backend's address or, if it has none, for its name.
    pub(crate) account: SiteId,
    /// Stands for whichever account has, or had, the backend's name.
    name: SiteId,
    domain: Mutex<Domain>,
    /// The backend's folder, if its disk is its domain.
    folder: Option<PathBuf>,
}

impl Site {
    pub(crate) fn new(options: &BackendOptions) -> Self {
        let name = Self::of_name(&options.name);
        let domain = match &options.provider {
            Some(provider) => Domain::new("provider", &provider.trim().to_lowercase()),
            None => Domain::new("backend", &options.name),
        };
        let address = options.address.as_ref();
        Self {
            account: address.map_or(name, |address| id("address", address)),
            name,
            domain: Mutex::new(domain),
            folder: options
                .folder
                .clone()
                .filter(|_| options.provider.is_none()),
        }
    }

    /// The id of an account of which only the backend's name is known.
    pub(crate) fn of_name(name: &str) -> SiteId {
        id("backend", name)
    }

    /// Whether `account` may be this backend's.
    pub(crate) fn is_account(&self, account: SiteId) -> bool {
        account == self.account || account == self.name
    }

    pub(crate) fn domain(&self) -> Domain {
        self.domain.lock().clone()
    }

    /// Looks up a folder's disk. Call it only when the folder has just answered, since it blocks on
    /// a disk that hangs. A folder that `is_absent` keeps the disk that it was last seen on.
    pub(crate) fn find_disk(&self, is_absent: bool) {
        if is_absent && self.domain.lock().is_disk {
            return;
        }
        if let Some(disk) = self.folder.as_deref().and_then(host::disk_name) {
            *self.domain.lock() = Domain {
                is_disk: true,
                ..Domain::new("disk", &disk)
            };
        }
    }
}

impl Domain {
    fn new(kind: &str, name: &str) -> Self {
        Self {
            name: name.into(),
            is_disk: false,
            id: id(kind, name),
        }
    }
}

fn id(kind: &str, name: &str) -> SiteId {
    prefix(&sha256(format!("{kind}\0{name}").as_bytes()))
}
