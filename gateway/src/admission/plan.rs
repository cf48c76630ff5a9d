//! Divides the memory that the engine leaves to the server.

/// About what an open connection takes with its least buffers, and what TLS adds to that.
const CONNECTION_BYTES: usize = 28 << 10;
const TLS_BYTES: usize = 28 << 10;
/// About what a request takes while it waits for its client.
const REQUEST_BYTES: usize = 18 << 10;
/// However few connections are allowed, HTTP/2 can bring this many requests on them.
const MIN_REQUESTS: usize = 512;
/// Room for the largest XML body while it is parsed.
const MAX_DOCUMENT_BYTES: usize = 20 << 20;

/// How much of each thing the server may have at once.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// `server.max_connections`, unless the memory allows fewer.
    pub connections: usize,
    pub requests: usize,
    pub document_bytes: usize,
    pub buffer_bytes: usize,
}

impl Plan {
    pub fn new(memory: u64, max_connections: usize, has_tls: bool) -> Self {
        let memory = usize::try_from(memory).unwrap_or(usize::MAX);
        let for_clients = memory / 5 * 4;
        let each = CONNECTION_BYTES + if has_tls { TLS_BYTES } else { 0 };
        let connections = max_connections.min(for_clients / (each + REQUEST_BYTES));
        let affordable = (for_clients - connections * each) / REQUEST_BYTES;
        let requests = affordable.min((connections + connections / 2).max(MIN_REQUESTS));
        let rest = memory - connections * each - requests * REQUEST_BYTES;
        let document_bytes = (rest / 3 * 2).min(MAX_DOCUMENT_BYTES);
        Self {
            connections,
            requests,
            document_bytes,
            buffer_bytes: rest - document_bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_connection_can_have_a_request_and_nothing_is_left_without_memory() {
        for mib in [8, 16, 64, 128, 100_000] {
            for (max_connections, has_tls) in [(1, false), (1024, true), (1_000_000, false)] {
                let plan = Plan::new(mib << 20, max_connections, has_tls);
                assert!((1..=max_connections).contains(&plan.connections));
                assert!(plan.requests >= plan.connections, "{plan:?}");
                assert!(plan.document_bytes.min(plan.buffer_bytes) >= 512 << 10);
            }
        }
    }
}
