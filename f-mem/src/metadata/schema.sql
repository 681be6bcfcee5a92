-- Format 1. Times are Unix seconds, but the log's are nanoseconds. Secrets are stored only as digests.

CREATE TABLE settings (name TEXT PRIMARY KEY, value BLOB NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE users (
    key INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    profile_index INTEGER NOT NULL DEFAULT 0,
    profile_rows INTEGER NOT NULL DEFAULT 0,
    quota_bytes INTEGER,
    content_bytes INTEGER NOT NULL DEFAULT 0,
    loose_bytes INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TABLE volumes (
    key INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    owner INTEGER NOT NULL,
    is_home INTEGER NOT NULL
) STRICT;
CREATE UNIQUE INDEX homes ON volumes (owner) WHERE is_home;

CREATE TABLE devices (
    id BLOB PRIMARY KEY,
    user INTEGER NOT NULL,
    name TEXT NOT NULL,
    credential BLOB NOT NULL UNIQUE,
    joined_at INTEGER NOT NULL,
    UNIQUE (user, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE invites (token BLOB PRIMARY KEY, user INTEGER NOT NULL, expires_at INTEGER NOT NULL) STRICT, WITHOUT ROWID;

-- The mobile profile's hoarding list, one XML row for each device, file and day.
CREATE TABLE uses (
    user INTEGER NOT NULL,
    profile_index INTEGER NOT NULL,
    device BLOB NOT NULL,
    lineage BLOB NOT NULL,
    day INTEGER NOT NULL,
    document TEXT NOT NULL,
    PRIMARY KEY (user, profile_index),
    UNIQUE (device, lineage, day)
) STRICT, WITHOUT ROWID;

CREATE TABLE log (
    volume INTEGER NOT NULL,
    log_index INTEGER NOT NULL,
    hash BLOB NOT NULL,
    device BLOB NOT NULL,
    committed_at INTEGER NOT NULL,
    signature BLOB NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (volume, log_index)
) STRICT;
CREATE INDEX log_times ON log (volume, committed_at, log_index);

CREATE TABLE receipts (
    volume INTEGER NOT NULL,
    device BLOB NOT NULL,
    batch BLOB NOT NULL,
    last INTEGER NOT NULL,
    log_index INTEGER,
    PRIMARY KEY (volume, device)
) STRICT, WITHOUT ROWID;

-- A row of `nodes` or `entries` holds for from_index <= log index < to_index.
-- A current row has the largest integer as its to_index.
CREATE TABLE nodes (
    volume INTEGER NOT NULL,
    id BLOB NOT NULL,
    to_index INTEGER NOT NULL,
    from_index INTEGER NOT NULL,
    lineage BLOB NOT NULL,
    version BLOB NOT NULL,
    deleted INTEGER NOT NULL,
    content BLOB,
    descriptor TEXT NOT NULL,
    PRIMARY KEY (volume, id, to_index)
) STRICT, WITHOUT ROWID;
CREATE INDEX lineages ON nodes (volume, lineage) WHERE content IS NOT NULL;

CREATE TABLE entries (
    volume INTEGER NOT NULL,
    parent BLOB NOT NULL,
    name BLOB NOT NULL,
    to_index INTEGER NOT NULL,
    from_index INTEGER NOT NULL,
    node BLOB NOT NULL,
    PRIMARY KEY (volume, parent, name, to_index)
) STRICT, WITHOUT ROWID;
CREATE INDEX current_children ON entries (volume, parent) WHERE to_index = 0x7fffffffffffffff;
CREATE INDEX current_places ON entries (volume, node, parent, name) WHERE to_index = 0x7fffffffffffffff;
CREATE INDEX all_places ON entries (volume, node, from_index);
CREATE INDEX ended_entries ON entries (volume, to_index) WHERE to_index < 0x7fffffffffffffff;

CREATE TABLE forwards (
    volume INTEGER NOT NULL,
    from_node BLOB NOT NULL,
    from_version BLOB NOT NULL,
    to_node BLOB NOT NULL,
    to_version BLOB NOT NULL,
    log_index INTEGER NOT NULL,
    PRIMARY KEY (volume, from_node, from_version)
) STRICT, WITHOUT ROWID;

CREATE TABLE packs (
    key INTEGER PRIMARY KEY,
    volume INTEGER NOT NULL,
    name BLOB NOT NULL,
    size INTEGER NOT NULL,
    stored_at INTEGER NOT NULL
) STRICT;

CREATE TABLE chunks (
    volume INTEGER NOT NULL,
    hash BLOB NOT NULL,
    len INTEGER NOT NULL,
    pack INTEGER NOT NULL,
    packed_at INTEGER NOT NULL,
    packed_len INTEGER NOT NULL,
    -- In no content yet.
    loose INTEGER NOT NULL,
    PRIMARY KEY (volume, hash)
) STRICT, WITHOUT ROWID;

-- `chunks` has 36 bytes for each: its hash, then its length, little-endian.
CREATE TABLE contents (
    volume INTEGER NOT NULL,
    hash BLOB NOT NULL,
    size INTEGER NOT NULL,
    stored_at INTEGER NOT NULL,
    chunks BLOB NOT NULL,
    PRIMARY KEY (volume, hash)
) STRICT;
