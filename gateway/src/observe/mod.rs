//! What an operator sees of a gateway: health, metrics, logs, and the request id that ties a
//! client's error to them.

pub mod engine_metrics;
mod exchange;
pub mod failures;
mod history;
mod layer;
mod log_queue;
mod logging;
mod request_id;
pub mod request_metrics;

pub use history::{History, Interval, Period};
pub use layer::layer;
pub use logging::init_logging;
pub use request_id::RequestId;
