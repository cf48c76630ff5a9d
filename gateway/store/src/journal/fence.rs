//! Whether this process may read the catalog and write to the backends.

use tokio::sync::{Mutex, watch};

use crate::{Error, Result};

/// The gate that queries and commits pass. The takeover of the backends opens it.
#[derive(Default)]
pub(crate) struct Fence {
    state: watch::Sender<FenceState>,
    /// Held while the backends are being claimed, so that only one task does so.
    pub(super) establishing: Mutex<()>,
}

#[derive(Clone, Default, PartialEq)]
pub(super) enum FenceState {
    /// No attempt to claim the backends has finished yet.
    #[default]
    Opening,
    /// The catalog could not be compared with the journal yet.
    Waiting(Error),
    /// The catalog is as current as the backends that answer can make it, and may be read. Writes
    /// fail with this error until the backends are claimed and enough of them have listed the
    /// journal.
    Readable(Error),
    /// Reads and writes are allowed.
    Serving,
    /// The store has stopped for good, for this reason.
    Ended(Error),
}

impl Fence {
    pub(crate) fn may_read(&self) -> Result<()> {
        match &*self.state.borrow() {
            FenceState::Serving | FenceState::Readable(_) => Ok(()),
            FenceState::Opening => Err(Error::Busy("the store is not open yet".into())),
            FenceState::Waiting(error) | FenceState::Ended(error) => Err(error.clone()),
        }
    }

    pub(crate) fn may_write(&self) -> Result<()> {
        self.may_read()?;
        if let FenceState::Readable(error) = &*self.state.borrow() {
            Err(error.clone())
        } else {
            Ok(())
        }
    }

    pub(super) fn state(&self) -> FenceState {
        self.state.borrow().clone()
    }

    /// Lets a catalog that was just built be read, and never be written.
    pub(crate) fn open_for_reading(&self) {
        self.set(FenceState::Readable(Error::Busy(
            "the store is being recovered".into(),
        )));
    }

    /// Changes the state, unless the store has ended.
    pub(super) fn set(&self, new: FenceState) {
        self.state.send_if_modified(|old| {
            !matches!(old, FenceState::Ended(_)) && std::mem::replace(old, new) != *old
        });
    }

    /// Stops the store for good if `error` says that this process has been superseded.
    pub(crate) fn notice(&self, error: &Error) {
        if matches!(error, Error::Superseded(_)) {
            self.set(FenceState::Ended(error.clone()));
        }
    }

    pub(crate) fn close(&self) {
        self.set(FenceState::Ended(Error::Closed));
    }

    /// Waits until the store has stopped for good, and returns the reason.
    pub(crate) async fn ended(&self) -> Error {
        let mut state = self.state.subscribe();
        match state
            .wait_for(|state| matches!(state, FenceState::Ended(_)))
            .await
            .as_deref()
        {
            Ok(FenceState::Ended(error)) => error.clone(),
            _ => Error::Closed,
        }
    }
}
