//! The second lock: no account, and no domain, is ever sent k shares under one pack secret.
//!
//! What counts is all that was ever sent, since a provider can keep a share that it is told to
//! delete. A pack's receipts record that. Where they bar a move, the pack has to be resealed.

use super::Pool;
use crate::{
    backend::{Backend, Site},
    pack::{Layout, Receipt, ShareSet},
};

impl Pool {
    /// All shares that a pack of this layout may have sent. `None` if that is not known, because
    /// format 1 moved the pack and kept no receipts.
    pub(crate) fn receipts(&self, layout: &Layout) -> Option<Vec<Receipt>> {
        if !layout.receipts.is_empty() {
            return Some(layout.receipts.clone());
        }
        let mut receipts = Vec::new();
        for (share, place) in layout.places.iter().enumerate() {
            if place.moved.is_some() {
                return None;
            }
            receipts.push(match self.backend(&place.backend) {
                Some(backend) => Receipt::new(share, &backend.site),
                None => Receipt {
                    share: share as u8,
                    account: Site::of_name(&place.backend),
                    domain: Site::of_name(&place.backend),
                },
            });
        }
        Some(receipts)
    }

    /// Whether `backend` may be sent `share` of a pack that has these receipts, and that `needed`
    /// shares open.
    pub(crate) fn may_send(
        &self,
        receipts: &[Receipt],
        needed: usize,
        share: usize,
        backend: &Backend,
    ) -> bool {
        let sent = |counts: &dyn Fn(&Receipt) -> bool| -> ShareSet {
            let counted = receipts.iter().filter(|receipt| counts(receipt));
            counted.map(|receipt| usize::from(receipt.share)).collect()
        };
        let stays_locked = |mut shares: ShareSet| {
            shares.insert(share);
            shares.len() < needed
        };
        if receipts.contains(&Receipt::new(share, &backend.site)) {
            return true;
        }
        if !stays_locked(sent(&|receipt| backend.site.is_account(receipt.account))) {
            return false;
        }
        let domain = backend.site.domain().id;
        // An account may have been put in this domain since it got its share.
        let is_in_domain = |receipt: &Receipt| {
            let is_neighbour =
                |site: &Site| site.is_account(receipt.account) && site.domain().id == domain;
            receipt.domain == domain || self.backends.iter().any(|it| is_neighbour(&it.site))
        };
        sent(&|receipt| receipt.domain == domain).contains(share)
            || stays_locked(sent(&is_in_domain))
            || self
                .position(backend.name())
                .is_some_and(|position| self.spread().must_trust(position))
    }
}

/// Whether `backend`'s account has been sent `share` of a pack of this layout before, so that
/// sending it again shows nothing new.
pub(crate) fn was_sent(layout: &Layout, share: usize, backend: &Backend) -> bool {
    if layout.receipts.is_empty() {
        return layout.index_of(backend.name()) == Some(share);
    }
    // The domain counts too, since one address, such as rclone's, can lead to another provider.
    layout
        .receipts
        .contains(&Receipt::new(share, &backend.site))
}
