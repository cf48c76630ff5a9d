//! Describes a pool's room and failure domains, for `strew status` and `strew backends check`.

use strew_store::{DomainStatus, Room, Shape};

use crate::terminal::{count, size, table};

/// A size that `None` leaves open.
pub fn limit(bytes: Option<u64>) -> String {
    bytes.map_or("no limit".into(), size)
}

/// What the pool holds in all, and which backends limit that.
pub fn usable(room: &Room) -> String {
    let usable = limit(room.configured.usable_bytes);
    match &room.limited_by[..] {
        [] => usable,
        names => format!("{usable}, limited by {}", names.join(", ")),
    }
}

/// A table of the configured k and n, and of other choices. Empty if there is no other.
pub fn choices(room: &Room) -> Vec<String> {
    if room.alternatives.is_empty() {
        return Vec::new();
    }
    let row = |shape: &Shape| {
        let note = match (*shape == room.configured, shape.keeps_second_lock) {
            (true, true) => "configured",
            (true, false) => "configured; no second lock",
            (false, true) => "",
            (false, false) => "no second lock",
        };
        [
            format!("{} of {}", shape.needed, shape.shares),
            limit(shape.usable_bytes),
            count((shape.shares - shape.needed) as u64, "backend"),
            count(shape.survivable_domain_losses as u64, "domain"),
            note.into(),
        ]
    };
    let shapes = [&room.configured].into_iter().chain(&room.alternatives);
    let heads = ["CODING", "USABLE", "SURVIVES", "OR", ""];
    let mut lines = vec![String::new()];
    lines.extend(table(heads, shapes.map(row)));
    lines
}

/// One sentence for each domain of several backends, which says what sharing it costs.
pub fn shared_domains(room: &Room) -> impl Iterator<Item = String> {
    let Shape { needed, shares, .. } = room.configured;
    let describe = move |domain: &DomainStatus| {
        let names = domain.backends.join(", ");
        let shared = match domain.is_disk {
            true => format!("{names} share a disk ({})", domain.name),
            false => format!("{names} share a provider ({})", domain.name),
        };
        let cost = match (
            domain.most_shares > shares - needed,
            domain.most_shares >= needed,
        ) {
            (true, true) => "losing it loses data, and it can read that with the master key".into(),
            (true, false) => "losing it loses data".into(),
            (false, true) => "with the master key, it can read data".into(),
            (false, false) => format!(
                "it gets at most {} of a new pack",
                count(domain.most_shares as u64, "share")
            ),
        };
        format!("{shared}: {cost}.")
    };
    let shared = room.domains.iter().filter(|it| it.backends.len() > 1);
    shared.map(describe)
}
