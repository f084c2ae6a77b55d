-- An owner is the name of an API key, or '' for what was stored while there were no keys.

ALTER TABLE cases ADD COLUMN owner TEXT NOT NULL DEFAULT '';
ALTER TABLE cases ADD COLUMN name TEXT;
ALTER TABLE cases ADD COLUMN used_at TEXT;                           -- when last uploaded or planned on
CREATE INDEX cases_by_owner ON cases (owner, seq);

ALTER TABLE jobs ADD COLUMN owner TEXT NOT NULL DEFAULT '';
ALTER TABLE jobs ADD COLUMN name TEXT;
ALTER TABLE jobs ADD COLUMN priority INTEGER NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN memory_mb INTEGER NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN lease TEXT NOT NULL DEFAULT '';          -- new with every claim
ALTER TABLE jobs ADD COLUMN lease_expires INTEGER NOT NULL DEFAULT 0; -- Unix milliseconds, by the database's clock
ALTER TABLE jobs ADD COLUMN result_folder TEXT;                      -- null where it is the job's id
ALTER TABLE jobs ADD COLUMN result_sums TEXT;                        -- JSON: each file's SHA-256
ALTER TABLE jobs ADD COLUMN idempotency_key TEXT;
ALTER TABLE jobs ADD COLUMN fingerprint TEXT;                        -- of the request that came with that key
DROP INDEX jobs_by_status;
DROP INDEX jobs_by_case;
CREATE INDEX jobs_in_line ON jobs (status, priority DESC, seq);
CREATE INDEX jobs_by_owner ON jobs (owner, seq);
CREATE INDEX jobs_by_status ON jobs (owner, status, seq);
CREATE INDEX jobs_by_case ON jobs (case_id, owner, seq);
CREATE INDEX jobs_by_end ON jobs (finished_at);
CREATE UNIQUE INDEX jobs_by_idempotency_key ON jobs (owner, idempotency_key) WHERE idempotency_key IS NOT NULL;

CREATE TABLE api_keys (
    name       TEXT PRIMARY KEY,
    id         TEXT NOT NULL UNIQUE, -- the token's public part
    hash       TEXT NOT NULL,        -- SHA-256 of the whole token
    created_at TEXT NOT NULL,
    revoked_at TEXT
);

-- One row. The file store holds the same id, so that neither is ever swept against a stranger.
CREATE TABLE installation (
    id        TEXT NOT NULL,
    has_store INTEGER NOT NULL
);
INSERT INTO installation VALUES (lower(hex(randomblob(16))), 0);
