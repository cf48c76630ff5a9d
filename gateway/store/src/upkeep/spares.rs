//! Rebuilds at spares the shares of a backend that has been failing for too long.

use std::sync::Arc;

use futures::TryStreamExt;

use super::{
    Upkeep, crosscheck,
    lease::Lease,
    migrate,
    plan::{Goal, Planner},
    trim,
};
use crate::{
    Result,
    backend::{Backend, Health},
    catalog::{State, packs},
    name::Kind,
    pack::ShareSet,
    time::millis,
};

/// Notes in the catalog since when each backend has been failing, and returns the names of those for
/// which `spare_after` is over.
pub(super) async fn overdue(upkeep: &Upkeep) -> Result<Vec<String>> {
    let pool = upkeep.pool();
    if !pool.has_spares() {
        return Ok(Vec::new());
    }
    let mut state = upkeep.catalog.state().await?;
    let clock = state.clock.read(&upkeep.env);
    let mut overdue = Vec::new();
    for backend in &pool.active {
        if backend.health() == Health::Unknown {
            continue;
        }
        let name = backend.name().to_owned();
        let noted = state.backend(&name).failing_since;
        let since = is_failing(backend).then(|| noted.unwrap_or(clock.trusted()));
        let age = since.map(|since| clock.trusted().saturating_sub(since).max(0));
        if age >= Some(millis(upkeep.options.spare_after)) {
            overdue.push(name.clone());
        }
        if since != noted {
            let note = move |state: &mut State| state.backend(&name).failing_since = since;
            upkeep.catalog.set(note).await?;
        }
    }
    Ok(overdue)
}

fn is_failing(backend: &Backend) -> bool {
    !backend.is_up() || backend.ballast.is_starved() || backend.monitor.refuses_writes()
}

/// Moves to spares all shares of the overdue backends that are down, and the missing shares of those
/// that refuse writes. What a backend still has when it returns is swept.
pub(super) async fn run(upkeep: &Arc<Upkeep>, lease: &mut Lease<'_>) -> Result<()> {
    let overdue = overdue(upkeep).await?;
    if overdue.is_empty() || !upkeep.pool().can_store_all_shares() {
        return Ok(());
    }
    let planner = Planner::new(upkeep, Goal::Replace(overdue)).await?;
    let mut has_document = false;
    let mut data_packs = 0;
    let mut rows = packs::stream(&upkeep.catalog, 0);
    while let Some(row) = rows.try_next().await? {
        if planner.leaving(&row.pack.layout, row.pack.missing) != ShareSet::NONE {
            has_document |= row.pack.info.id.kind != Kind::Data;
            data_packs += u64::from(row.pack.info.id.kind == Kind::Data);
        }
    }
    if !has_document && data_packs == 0 {
        return Ok(());
    }
    crosscheck::after_migration(upkeep, lease).await?;
    lease.disposal.begin().await?;
    if has_document {
        trim::write_snapshot(upkeep, lease).await?;
        trim::mark_replaced_dead(upkeep).await?;
    }
    lease.expect(data_packs);
    if let packs @ 1.. = migrate::run(upkeep, lease, planner).await? {
        let hint = match upkeep.catalog.state().await?.set_aside.is_empty() {
            true => "The spares are full or failing",
            false => "Older packs wait while a history is set aside: see `strew salvage`",
        };
        lease.report.problem(format!(
            "packs whose missing shares no spare can take: {packs}. {hint}"
        ));
    }
    Ok(())
}
