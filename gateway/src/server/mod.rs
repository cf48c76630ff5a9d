//! The serving process: a listener in front of the routes, and the signals that reload and stop it.

mod bodies;
mod connection;
mod listener;
mod reload;
mod socket;
mod tls;

use std::{path::Path, sync::Arc};

use anyhow::Result;
use axum::Router;
use strew_store::Store;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub use listener::Listener;

use crate::{app::App, config::Config, console, observe, rest};

/// SIGTERM and SIGINT. From its creation on, neither ends the process by itself.
pub struct Stop([Signal; 2]);

impl Stop {
    pub fn listen() -> Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn asked(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    }
}

/// Serves until told to stop, or until another catalog takes the backends over. Calls `ready` once signals are safe.
pub async fn run(listener: Listener, store: Store, config: &Config, path: &Path, ready: impl FnOnce()) -> Result<()> {
    let (mut stop, hangup) = (Stop::listen()?, signal(SignalKind::hangup())?);
    let app = App::new(store.clone(), config.settings(), config.keys());
    let (routes, shared) = (routes(&app), Arc::clone(&listener.shared));
    store.start_upkeep();
    ready();
    let outcome = tokio::select! {
        never = listener.accept(routes) => match never {},
        never = reload::follow(&app, config, path, shared.tls.as_ref(), hangup) => match never {},
        error = store.superseded() => Err(error.into()),
        () = stop.asked() => Ok(()),
    };
    tracing::info!("stopping: requests under way may finish; a second signal ends them");
    tokio::select! {
        () = shared.drain() => {}
        () = stop.asked() => {}
    }
    store.close().await;
    outcome
}

fn routes(app: &App) -> Router {
    observe::router(app.clone())
        .merge(console::router())
        .merge(rest::router(app.clone()))
        .fallback_service(crate::s3::service(app.clone()))
}
