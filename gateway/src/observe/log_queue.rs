//! Writes the log on a thread of its own. If the disk is slow or the pipe is not read, lines are
//! dropped, and no request waits.
//!
//! `tracing-appender` does not replace this, because docs/monitoring.md promises a queue of at most
//! 4 MiB. That crate limits the number of lines, and a client can make a line more than ten times
//! as long as usual. Also, if its queue is full at exit, it prints to standard output, which blocks
//! for good if that is the same unread pipe.

use std::{
    io::{self, Write},
    mem,
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};

/// Lines that would take the queue past this are dropped, and counted.
const QUEUED_BYTES: usize = 4 << 20;
/// The writer sleeps this long after each write, so that the lines of a busy gateway share a system
/// call.
const PAUSE: Duration = Duration::from_millis(5);
/// How long the process waits at exit for the queued lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// A bounded queue of log lines. Each call of `write` must pass one whole line.
#[derive(Default)]
pub struct LogQueue {
    state: Mutex<State>,
    filled: Condvar,
    written: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    dropped: u64,
    writing: bool,
}

impl LogQueue {
    /// Starts the thread that writes to `output`, for as long as the process lives.
    pub fn start(mut output: impl Write + Send + 'static) -> Arc<Self> {
        let queue = Arc::<Self>::default();
        let drained = queue.clone();
        thread::spawn(move || {
            let mut batch = Vec::new();
            loop {
                drained.write_batch(&mut batch, &mut output);
                thread::sleep(PAUSE);
            }
        });
        queue
    }

    fn write_batch(&self, batch: &mut Vec<u8>, output: &mut impl Write) {
        let mut state = self.state.lock();
        self.filled
            .wait_while(&mut state, |state| state.lines.is_empty());
        mem::swap(&mut state.lines, batch);
        let dropped = mem::take(&mut state.dropped);
        state.writing = true;
        drop(state);

        // There is nowhere to report that the log cannot be written.
        let _ = output.write_all(batch);
        batch.clear();
        if dropped > 0 {
            tracing::warn!(
                dropped,
                "log lines were dropped, because standard error is not read fast enough"
            );
        }
        self.state.lock().writing = false;
        self.written.notify_all();
    }
}

impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = self.state.lock();
        if state.lines.len() + line.len() > QUEUED_BYTES {
            state.dropped += 1;
        } else {
            state.lines.extend_from_slice(line);
            self.filled.notify_one();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// When dropped, waits for the queued lines to be written.
#[must_use]
pub struct FlushGuard(pub(super) Arc<LogQueue>);

impl Drop for FlushGuard {
    fn drop(&mut self) {
        let pending = |state: &mut State| state.writing || !state.lines.is_empty();
        self.0
            .written
            .wait_while_for(&mut self.0.state.lock(), pending, FLUSH_TIMEOUT);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unread_log_drops_whole_lines_and_then_goes_on() {
        let queue = LogQueue::default();
        let mut output = Vec::new();
        let line = [b'x'; 1000];
        for _ in 0..QUEUED_BYTES / line.len() + 7 {
            (&queue).write_all(&line).unwrap();
        }
        assert_eq!(queue.state.lock().dropped, 7);
        queue.write_batch(&mut Vec::new(), &mut output);
        (&queue).write_all(b"last").unwrap();
        queue.write_batch(&mut Vec::new(), &mut output);
        assert_eq!(
            output,
            [&line.repeat(QUEUED_BYTES / line.len())[..], b"last"].concat()
        );
    }
}
