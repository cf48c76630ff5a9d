-- One schema for SQLite and PostgreSQL. Names and keys are bytes, so they sort the same in both.
-- A `body` or `info` is a Rust value in postcard; docs/format.md says more.

-- One row. Every write locks it, which puts all commits in one order.
CREATE TABLE state (format BIGINT NOT NULL, body BYTEA NOT NULL);

CREATE TABLE buckets (id BIGINT PRIMARY KEY, name BYTEA NOT NULL UNIQUE, owner BYTEA NOT NULL, body BYTEA NOT NULL);
CREATE INDEX buckets_by_owner ON buckets (owner, name);

-- The newest version of a key has the lowest rank, and state 1, or 2 if it is a delete marker. The others have 0.
CREATE TABLE versions (
    bucket BIGINT NOT NULL, key BYTEA NOT NULL, rank BIGINT NOT NULL,
    state BIGINT NOT NULL, unnumbered BIGINT NOT NULL, info BYTEA NOT NULL, body BYTEA NOT NULL,
    PRIMARY KEY (bucket, key, rank)
);
CREATE INDEX versions_visible ON versions (bucket, key) WHERE state = 1;

CREATE TABLE uploads (
    id BYTEA PRIMARY KEY, bucket BIGINT NOT NULL, key BYTEA NOT NULL, rank BIGINT NOT NULL,
    expires BIGINT NOT NULL, body BYTEA NOT NULL
);
CREATE INDEX uploads_by_key ON uploads (bucket, key, rank);

CREATE TABLE parts (
    upload BYTEA NOT NULL, number BIGINT NOT NULL, info BYTEA NOT NULL, content BYTEA NOT NULL,
    PRIMARY KEY (upload, number)
);

CREATE TABLE notes (name BYTEA PRIMARY KEY, value BYTEA NOT NULL, expires BIGINT NOT NULL);

-- Versions and parts refer to runs, runs to chunks, chunks to packs.
-- `stamp` is the journal entry in which a row last lost a reference or arrived; `died` is that entry's time.
CREATE TABLE runs (
    id BYTEA PRIMARY KEY, refs BIGINT NOT NULL, stamp BIGINT NOT NULL, died BIGINT NOT NULL, pieces BYTEA NOT NULL
);
CREATE INDEX runs_unused ON runs (stamp) WHERE refs = 0;

CREATE TABLE chunks (
    fingerprint BYTEA PRIMARY KEY, pack BIGINT NOT NULL, at BIGINT NOT NULL, len BIGINT NOT NULL, size BIGINT NOT NULL,
    refs BIGINT NOT NULL, stamp BIGINT NOT NULL
) /*! WITHOUT ROWID */;
CREATE INDEX chunks_by_pack ON chunks (pack);
CREATE INDEX chunks_unused ON chunks (stamp) WHERE refs = 0;

-- `live` is the bytes of its chunks, or 1 for the journal's. A dead pack keeps its row until its shares are deleted.
CREATE TABLE packs (
    id BIGINT PRIMARY KEY, layout BIGINT NOT NULL, missing BIGINT NOT NULL, live BIGINT NOT NULL, dead BIGINT NOT NULL,
    body BYTEA NOT NULL
) /*! WITHOUT ROWID */;
CREATE INDEX packs_incomplete ON packs (layout, missing, id) WHERE missing <> 0;
CREATE INDEX packs_dead ON packs (id) WHERE dead = 1;

-- `bytes` is what each of the layout's backends holds of its packs, dead ones included.
CREATE TABLE layouts (id BIGINT PRIMARY KEY, packs BIGINT NOT NULL, bytes BIGINT NOT NULL, body BYTEA NOT NULL);

-- Journal entries that are committed here and not yet at the backends.
CREATE TABLE outbox (seq BIGINT PRIMARY KEY, process BIGINT NOT NULL, generation BIGINT NOT NULL, body BYTEA NOT NULL);

CREATE TABLE processes (
    id BIGINT PRIMARY KEY, expires BIGINT NOT NULL, seen BIGINT NOT NULL, horizon BIGINT NOT NULL,
    allowance BIGINT NOT NULL, pool BIGINT NOT NULL
);

CREATE TABLE jobs (id BIGINT PRIMARY KEY, body BYTEA NOT NULL);
