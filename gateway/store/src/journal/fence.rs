//! Whether this process may read the catalog and write to the backends.

use tokio::sync::{Mutex, watch};

use crate::{Error, Result};

#[derive(Default)]
pub(crate) struct Fence {
    standing: watch::Sender<FenceState>,
    pub(super) establishing: Mutex<()>,
}

#[derive(Clone, Default, PartialEq)]
pub(super) enum FenceState {
    #[default]
    Opening,
    /// The catalog could not be compared with the journal yet.
    Waiting(Error),
    /// It is as current as the backends that answer can make it, but it has no claim that it could write under.
    Readable(Error),
    Serving,
    Ended(Error),
}

impl Fence {
    pub(crate) fn may_read(&self) -> Result<()> {
        match &*self.standing.borrow() {
            FenceState::Serving | FenceState::Readable(_) => Ok(()),
            FenceState::Opening => Err(Error::Busy("the store is not open yet".into())),
            FenceState::Waiting(error) | FenceState::Ended(error) => Err(error.clone()),
        }
    }

    pub(crate) fn may_write(&self) -> Result<()> {
        self.may_read()?;
        if let FenceState::Readable(error) = &*self.standing.borrow() { Err(error.clone()) } else { Ok(()) }
    }

    pub(super) fn state(&self) -> FenceState {
        self.standing.borrow().clone()
    }

    /// Lets a catalog that was just built be read, and never be written.
    pub(crate) fn open_for_reading(&self) {
        self.set(FenceState::Readable(Error::Busy("the store is being recovered".into())));
    }

    pub(super) fn set(&self, new: FenceState) {
        self.standing
            .send_if_modified(|old| !matches!(old, FenceState::Ended(_)) && std::mem::replace(old, new) != *old);
    }

    /// Stops the store if `error` says that it must.
    pub(crate) fn notice(&self, error: &Error) {
        if matches!(error, Error::Superseded(_)) {
            self.set(FenceState::Ended(error.clone()));
        }
    }

    pub(crate) fn close(&self) {
        self.set(FenceState::Ended(Error::Closed));
    }

    pub(crate) async fn ended(&self) -> Error {
        let mut standing = self.standing.subscribe();
        match standing.wait_for(|standing| matches!(standing, FenceState::Ended(_))).await.as_deref() {
            Ok(FenceState::Ended(error)) => error.clone(),
            _ => Error::Closed,
        }
    }
}
