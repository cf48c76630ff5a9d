//! How much room each backend has, and how much of it the pool can use.

mod accounts;
mod ledger;
mod outlook;

pub(crate) use accounts::{Account, accounts, accounts_when_adopted, smallest_reserve};
pub(crate) use ledger::{Booking, Ledger, Reading};
pub(crate) use outlook::{limited, of_empty, outlook};
