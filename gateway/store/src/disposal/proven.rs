//! The only kind of proof that a backend accepts. No code outside `disposal` can construct it.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::join_all;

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

/// Deletes the shares of `proofs`, in bulk at each backend and at all backends at once. Each proof
/// comes with a tag, which is returned with its result.
pub(super) async fn delete_all<T>(proofs: Vec<(T, Proven)>) -> Vec<(T, Result<()>)> {
    let mut batches = BTreeMap::<String, (Arc<Backend>, Vec<T>, Vec<Proven>)>::new();
    for (tag, proof) in proofs {
        let (_, tags, proofs) = batches
            .entry(proof.backend.name().to_owned())
            .or_insert_with(|| (proof.backend.clone(), Vec::new(), Vec::new()));
        tags.push(tag);
        proofs.push(proof);
    }
    let deletions = batches
        .into_iter()
        .map(|(name, (backend, tags, proofs))| async move {
            let failed = |fault| {
                Error::Unavailable(format!("a share cannot be deleted at `{name}`: {fault}"))
            };
            let results = backend.delete_shares(proofs).await.into_iter();
            let results = results.map(|result| result.map_err(failed));
            tags.into_iter().zip(results).collect::<Vec<_>>()
        });
    join_all(deletions).await.into_iter().flatten().collect()
}
