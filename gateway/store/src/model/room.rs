//! How much a pool holds, and what moving its data would take. All of it serialises to the JSON that
//! the commands print.

use serde::Serialize;

/// What a pool's backends hold together. Reserves are not counted, and neither is what
/// deduplication and compression save.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Room {
    /// The configured k and n.
    #[serde(flatten)]
    pub configured: Shape,
    /// Bytes that can still be written without moving any share; `None` if nothing limits them.
    pub free_bytes: Option<u64>,
    /// The backends that are full when `free_bytes` are used up.
    pub limited_by: Vec<String>,
    /// Other choices of k and n for the same backends.
    pub alternatives: Vec<Shape>,
    /// The failure domains of the backends that get shares.
    pub domains: Vec<DomainStatus>,
}

/// What one choice of k and n gives.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Shape {
    /// k.
    pub needed: usize,
    /// n.
    pub shares: usize,
    /// Bytes that fit in all, those that are stored included; `None` if nothing limits them.
    pub usable_bytes: Option<u64>,
    /// How many whole domains a pack with all its shares survives.
    pub survivable_domain_losses: i64,
    /// Whether every domain gets fewer than k shares of a pack.
    pub keeps_second_lock: bool,
}

/// A failure domain: the backends of one provider, or the folders on one disk.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DomainStatus {
    /// The provider, the disk or, for a backend that has neither, the backend's name.
    pub name: String,
    /// Whether it is a disk.
    pub is_disk: bool,
    /// Its backends.
    pub backends: Vec<String>,
    /// The most shares that it gets of a new pack.
    pub most_shares: usize,
}

/// What a rebalance would do with the data as it is now.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RebalancePlan {
    /// Packs of which single shares are moved or rebuilt.
    pub packs_to_move: u64,
    /// Packs that are written anew under a new secret: for another code, or to keep the second lock.
    pub packs_to_reseal: u64,
    /// Packs that have to move, and that no backend has room for.
    pub packs_without_room: u64,
    /// Bytes that are read from the backends.
    pub download_bytes: u64,
    /// Bytes that are written to the backends.
    pub upload_bytes: u64,
    /// The time that this takes at the two speeds below, if they are known.
    pub seconds: Option<f64>,
    /// The speed of a trial read; `None` if there is nothing to move, or the trial failed.
    pub download_bytes_per_s: Option<f64>,
    /// The speed at which a gateway has lately written large packs, or else that of the trial read.
    pub upload_bytes_per_s: Option<f64>,
    /// Bytes that could be written with the backends and code that most data has now; `None` if
    /// nothing limits them, or if that cannot be told.
    pub free_bytes_before: Option<u64>,
    /// Bytes that can be written afterwards; `None` if nothing limits them.
    pub free_bytes_after: Option<u64>,
    /// What would keep the rebalance from finishing.
    pub problems: Vec<String>,
}
