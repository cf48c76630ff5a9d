//! What has been asked of each backend.
