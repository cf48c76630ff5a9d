//! The engine through its public interface, on backends in memory and a clock that skips ahead.

mod cost;
mod deleting;
mod faulty;
mod line;
mod markers;
mod mishaps;
mod postgres;
mod providers;
mod rig;
mod scenarios;
mod simulation;
