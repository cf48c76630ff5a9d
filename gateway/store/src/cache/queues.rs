//! What the cache keeps: two first-in-first-out queues of segments, after the S3-FIFO policy.
//!
//! A new entry joins *probation*. When its segment reaches the front, it is dropped unless it has
//! been read, in which case it joins the *protected* queue. That queue is evicted from only while
//! it holds over four fifths of the cache, so a scan of any length, whose entries are never read
//! again, displaces nothing in it. The names lately dropped from probation are remembered and go
//! straight to the protected queue if they return, which lets a new working set that is larger than
//! probation replace an old one.

use std::{
    collections::{HashSet, VecDeque},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;

use super::{
    entry::{Entry, Id, count_fitting, length_of, weight},
    index::Index,
    segment::{self, Location, MAX_WEIGHT, QueuePosition, Segment, overhead},
};

/// Eviction frees about this fraction of the cache at a time.
const SEGMENTS: u64 = 64;
const MIN_SEGMENT_BYTES: u64 = 16 << 10;

#[derive(Default)]
struct Queue {
    /// Oldest first. Only the last is appended to.
    segments: VecDeque<Segment>,
    weight: u64,
}

pub(super) struct Queues {
    dir: PathBuf,
    index: Arc<Mutex<Index>>,
    size: u64,
    /// The weight of entries that a new segment takes.
    capacity: u64,
    probation: Queue,
    protected: Queue,
    ghosts: Ghosts,
    next_number: u32,
    next_sequence: u64,
    /// Whether the last write failed. Only the first failure in a row is logged.
    failing: bool,
}

impl Queues {
    /// Loads the segments found in `dir`, and evicts until they fit in `size`.
    pub(super) fn load(dir: &Path, size: u64, index: Arc<Mutex<Index>>) -> io::Result<Self> {
        let mut numbers = segment::list(dir)?;
        // Of two copies of an entry the later one counts: the earlier may have been found damaged.
        numbers.sort_unstable();
        let mut queues = Self {
            dir: dir.to_owned(),
            index,
            size,
            capacity: (size / SEGMENTS).clamp(MIN_SEGMENT_BYTES, MAX_WEIGHT),
            probation: Queue::default(),
            protected: Queue::default(),
            ghosts: Ghosts::default(),
            next_number: numbers.last().map_or(0, |last| last.wrapping_add(1)),
            next_sequence: 0,
            failing: false,
        };
        let mut segments = Vec::new();
        for number in numbers {
            match Segment::load(dir, number) {
                Ok((segment, rows)) if !rows.is_empty() => {
                    queues.index.lock().extend(rows);
                    segments.push(segment);
                }
                _ => segment::delete(dir, number),
            }
        }
        segments.sort_by_key(|segment| segment.position.sequence);
        queues.next_sequence = segments
            .last()
            .map_or(0, |last| last.position.sequence.saturating_add(1));
        segments
            .into_iter()
            .for_each(|segment| queues.push(segment));
        queues.make_room(0);
        Ok(queues)
    }

    pub(super) fn admit(&mut self, entries: &[Entry<'_>]) {
        let largest = self
            .limit()
            .saturating_sub(overhead(self.capacity))
            .min(MAX_WEIGHT);
        let mut seen = HashSet::with_capacity(entries.len());
        let (returning, new): (Vec<Entry<'_>>, Vec<Entry<'_>>) = entries
            .iter()
            .filter(|entry| length_of(entry) > 0 && weight(length_of(entry)) <= largest)
            .filter(|(id, ..)| seen.insert(*id) && !self.index.lock().contains(id))
            .partition(|(id, ..)| self.ghosts.contains(id));
        for (protected, mut rest) in [(true, &returning[..]), (false, &new[..])] {
            while !rest.is_empty() {
                // A batch is at most one segment's capacity, so writing it creates at most one
                // file.
                let (batch, later) =
                    rest.split_at(count_fitting(rest, self.capacity.min(largest)).max(1));
                self.make_room(
                    overhead(self.capacity)
                        + batch
                            .iter()
                            .map(|entry| weight(length_of(entry)))
                            .sum::<u64>(),
                );
                self.write(protected, batch);
                rest = later;
            }
        }
    }

    /// The weight up to which new entries are admitted. It leaves one segment of the size free, so
    /// that eviction can copy entries out of a segment before deleting it.
    fn limit(&self) -> u64 {
        self.size
            .saturating_sub(self.capacity + overhead(self.capacity))
    }

    fn weight(&self) -> u64 {
        self.probation.weight + self.protected.weight
    }

    fn queue(&mut self, protected: bool) -> &mut Queue {
        if protected {
            &mut self.protected
        } else {
            &mut self.probation
        }
    }

    fn next_position(&mut self, protected: bool) -> QueuePosition {
        self.next_sequence = self.next_sequence.saturating_add(1);
        QueuePosition {
            protected,
            sequence: self.next_sequence,
        }
    }

    fn push(&mut self, segment: Segment) {
        self.index.lock().file_bytes += segment.end;
        let queue = self.queue(segment.position.protected);
        queue.weight += segment.weight;
        queue.segments.push_back(segment);
    }

    fn pop(
        &mut self,
        protected: bool,
        take: impl FnOnce(&mut VecDeque<Segment>) -> Option<Segment>,
    ) -> Option<Segment> {
        let queue = self.queue(protected);
        let segment = take(&mut queue.segments)?;
        queue.weight -= segment.weight;
        self.index.lock().file_bytes -= segment.end;
        Some(segment)
    }

    fn write(&mut self, protected: bool, mut entries: &[Entry<'_>]) {
        // What the last segment cannot take, because it is full or its file is gone, goes to a new
        // one.
        let room = self
            .queue(protected)
            .segments
            .back()
            .map_or(0, |last| last.room);
        if let count @ 1.. = count_fitting(entries, room)
            && self.append(protected, &entries[..count]).is_ok()
        {
            entries = &entries[count..];
        }
        if entries.is_empty() {
            return;
        }
        let number = self.next_number;
        let position = self.next_position(protected);
        self.next_number = number.wrapping_add(1);
        let outcome =
            Segment::create(&self.dir, number, position, self.capacity).and_then(|segment| {
                self.push(segment);
                self.append(protected, entries).inspect_err(|_| {
                    self.pop(protected, VecDeque::pop_back);
                    segment::delete(&self.dir, number);
                })
            });
        if let (Err(error), false) = (&outcome, self.failing) {
            tracing::warn!(
                dir = %self.dir.display(),
                %error,
                "cannot write to the cache; reads go to the backends"
            );
        }
        self.failing = outcome.is_err();
    }

    /// Appends to the queue's last segment.
    fn append(&mut self, protected: bool, entries: &[Entry<'_>]) -> io::Result<()> {
        let queue = if protected {
            &mut self.protected
        } else {
            &mut self.probation
        };
        let segment = queue.segments.back_mut().ok_or(io::ErrorKind::NotFound)?;
        let weight = segment.weight;
        let end = segment.end;
        let rows = segment.append(&self.dir, entries);
        queue.weight += segment.weight - weight;
        let mut index = self.index.lock();
        index.file_bytes += segment.end - end;
        index.writes += 1;
        rows.map(|rows| index.extend(rows))
    }

    /// Evicts segments until `wanted` more weight fits.
    fn make_room(&mut self, wanted: u64) {
        // Readers can mark entries as fast as eviction spares them: after two rounds, nothing more
        // is spared.
        let mut spares_left = 2 * (self.probation.segments.len() + self.protected.segments.len());
        while self.weight() + wanted > self.limit() {
            let protected =
                self.probation.segments.is_empty() || self.protected.weight > self.limit() / 5 * 4;
            let Some(segment) = self.pop(protected, VecDeque::pop_front) else {
                return;
            };
            self.evict(segment, spares_left > 0);
            spares_left = spares_left.saturating_sub(1);
        }
    }

    /// Deletes a segment that was taken from its queue. With `spare`, its used entries move to the
    /// protected queue.
    fn evict(&mut self, mut segment: Segment, spare: bool) {
        let mut used = Vec::new();
        let mut unused = Vec::new();
        for (id, location) in self.rows_of(&segment) {
            match self.index.lock().take_used(&id, location) {
                Some(true) if spare => used.push((id, location)),
                Some(_) => unused.push((id, location)),
                None => {}
            }
        }

        // An object's chunks lie together and are read together, so most segments are spared whole
        // or not at all.
        let used_weight: u64 = used
            .iter()
            .map(|(_, location)| weight(location.length as usize))
            .sum();
        if used_weight >= segment.weight / 4 * 3 {
            let position = self.next_position(true);
            segment.requeue(&self.dir, position);
            return self.push(segment);
        }
        self.copy(true, &used, segment.weight);
        for (id, location) in used.iter().chain(&unused) {
            self.index.lock().remove_at(id, *location);
        }
        if !segment.position.protected {
            self.ghosts.add(
                unused.iter().map(|(id, _)| id),
                segment.weight - used_weight,
                self.size,
            );
        }
        segment::delete(&self.dir, segment.number);
    }

    /// Deletes a segment wherever it stands. Its entries that are not `unwanted` move to the back of
    /// its queue or, if they have been used, to the protected queue.
    pub(super) fn dissolve(&mut self, number: u32, unwanted: &HashSet<Id>) {
        let take = |segments: &mut VecDeque<Segment>| {
            segments.remove(segments.iter().position(|it| it.number == number)?)
        };
        if let Some(segment) = self.pop(false, take).or_else(|| self.pop(true, take)) {
            for (id, location) in self.rows_of(&segment) {
                let used = self.index.lock().take_used(&id, location);
                if let Some(used) = used.filter(|_| !unwanted.contains(&id)) {
                    let protected = used || segment.position.protected;
                    self.copy(protected, &[(id, location)], segment.weight);
                }
                self.index.lock().remove_at(&id, location);
            }
        }
        segment::delete(&self.dir, number);
    }

    /// A segment's entries, from its table or, if that is damaged, from the index.
    fn rows_of(&self, segment: &Segment) -> Vec<(Id, Location)> {
        segment
            .rows(&self.dir)
            .unwrap_or_else(|| self.index.lock().rows_of(segment.number))
    }

    /// Copies entries out of a segment that is in no queue but still takes `source_weight` on disk.
    fn copy(&mut self, protected: bool, rows: &[(Id, Location)], source_weight: u64) {
        let mut bytes = Vec::new();
        for &(id, location) in rows {
            bytes.clear();
            let wanted = weight(location.length as usize) + overhead(self.capacity);
            if self.weight() + source_weight + wanted <= self.size
                && segment::read(&self.dir, location, &mut bytes).is_ok()
            {
                self.write(protected, &[(id, &[], &bytes)]);
            }
        }
    }
}

/// S3-FIFO's ghost queue: the names of the entries lately dropped from probation.
///
/// There are two generations, and each covers evictions of half the cache's size. Only four bytes
/// of a name are kept, since a false match merely lets an entry stay longer.
#[derive(Default)]
struct Ghosts {
    young: HashSet<[u8; 4]>,
    old: HashSet<[u8; 4]>,
    young_weight: u64,
}

impl Ghosts {
    fn contains(&self, &[a, b, c, d, ..]: &Id) -> bool {
        self.young.contains(&[a, b, c, d]) || self.old.contains(&[a, b, c, d])
    }

    fn add<'a>(&mut self, ids: impl Iterator<Item = &'a Id>, weight: u64, cache_size: u64) {
        if self.young_weight >= cache_size / 2 {
            self.old = std::mem::take(&mut self.young);
            self.young_weight = 0;
        }
        self.young.extend(ids.map(|&[a, b, c, d, ..]| [a, b, c, d]));
        self.young_weight += weight;
    }
}
