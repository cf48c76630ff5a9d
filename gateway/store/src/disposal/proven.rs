//! The only kind of proof that a backend accepts. No code outside `disposal` can construct it.

use std::sync::Arc;

use crate::{
    Error, Result,
    backend::{Backend, Proof},
    name::PackId,
};

/// A share at one backend that has been proved to be garbage, or damaged.
pub(super) struct Proven {
    pub(super) backend: Arc<Backend>,
    pub(super) share: PackId,
}

impl Proof for Proven {
    fn share_at(self, backend: &str) -> PackId {
        assert_eq!(self.backend.name(), backend, "a proof is about one backend");
        self.share
    }
}

impl Proven {
    pub(super) async fn delete(self) -> Result<()> {
        let backend = self.backend.clone();
        let failed = |fault| {
            Error::Unavailable(format!(
                "a share cannot be deleted at `{}`: {fault}",
                backend.name()
            ))
        };
        backend.delete_share(self).await.map_err(failed)
    }
}
