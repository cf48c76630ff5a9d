//! The engine through its public interface, on backends in memory and a clock that skips ahead.

mod deleting;
mod faulty;
mod markers;
mod mishaps;
mod postgres;
mod rig;
mod scenarios;
mod simulation;
