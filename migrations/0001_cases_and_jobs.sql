-- Times are RFC 3339 in UTC. Columns marked JSON hold documents of the HTTP API.

CREATE TABLE cases (
    seq        INTEGER PRIMARY KEY AUTOINCREMENT,
    id         TEXT NOT NULL UNIQUE,
    digest     TEXT NOT NULL UNIQUE, -- of all parts, so that the same upload is stored once
    parts      TEXT NOT NULL,        -- JSON: the uploaded files, in the order of their numbers
    summary    TEXT NOT NULL,        -- JSON
    created_at TEXT NOT NULL
);

CREATE TABLE jobs (
    seq              INTEGER PRIMARY KEY AUTOINCREMENT,
    id               TEXT NOT NULL UNIQUE,
    case_id          TEXT REFERENCES cases (id) ON DELETE CASCADE,
    status           TEXT NOT NULL CHECK (status IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')),
    outcome          TEXT,           -- set exactly when there is a result
    progress         TEXT,           -- JSON
    error            TEXT,           -- JSON
    attempts         INTEGER NOT NULL DEFAULT 0,
    cancel_requested INTEGER NOT NULL DEFAULT 0,
    created_at       TEXT NOT NULL,
    started_at       TEXT,
    finished_at      TEXT
);
CREATE INDEX jobs_by_status ON jobs (status, seq);
CREATE INDEX jobs_by_case ON jobs (case_id);

-- Apart from the job's row, which is rewritten with every progress event.
CREATE TABLE models (
    job_id TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE,
    model  TEXT NOT NULL             -- JSON
);

CREATE TABLE events (
    job_id TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
    id     INTEGER NOT NULL,
    kind   TEXT NOT NULL,
    data   TEXT NOT NULL,            -- JSON
    PRIMARY KEY (job_id, id)
) WITHOUT ROWID;
