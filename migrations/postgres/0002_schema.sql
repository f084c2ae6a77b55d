-- Format 2 for PostgreSQL. The SQLite migrations in the folder above explain the columns.

CREATE TABLE cases (
    seq        BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    id         TEXT NOT NULL UNIQUE,
    digest     TEXT NOT NULL UNIQUE,
    parts      TEXT NOT NULL,
    summary    TEXT NOT NULL,
    created_at TEXT COLLATE "C" NOT NULL,
    owner      TEXT NOT NULL,
    name       TEXT,
    used_at    TEXT COLLATE "C"
);
CREATE INDEX cases_by_owner ON cases (owner, seq);

CREATE TABLE jobs (
    seq              BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    id               TEXT NOT NULL UNIQUE,
    case_id          TEXT REFERENCES cases (id) ON DELETE CASCADE,
    status           TEXT NOT NULL CHECK (status IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')),
    outcome          TEXT,
    progress         TEXT,
    error            TEXT,
    attempts         BIGINT NOT NULL DEFAULT 0,
    cancel_requested BIGINT NOT NULL DEFAULT 0,
    created_at       TEXT COLLATE "C" NOT NULL,
    started_at       TEXT COLLATE "C",
    finished_at      TEXT COLLATE "C",
    owner            TEXT NOT NULL,
    name             TEXT,
    priority         BIGINT NOT NULL,
    memory_mb        BIGINT NOT NULL,
    lease            TEXT NOT NULL DEFAULT '',
    lease_expires    BIGINT NOT NULL DEFAULT 0,
    result_folder    TEXT,
    result_sums      TEXT,
    idempotency_key  TEXT,
    fingerprint      TEXT
);
CREATE INDEX jobs_in_line ON jobs (status, priority DESC, seq);
CREATE INDEX jobs_by_owner ON jobs (owner, seq);
CREATE INDEX jobs_by_status ON jobs (owner, status, seq);
CREATE INDEX jobs_by_case ON jobs (case_id, owner, seq);
CREATE INDEX jobs_by_end ON jobs (finished_at);
CREATE UNIQUE INDEX jobs_by_idempotency_key ON jobs (owner, idempotency_key) WHERE idempotency_key IS NOT NULL;

CREATE TABLE models (
    job_id TEXT PRIMARY KEY REFERENCES jobs (id) ON DELETE CASCADE,
    model  TEXT NOT NULL
);

CREATE TABLE events (
    job_id TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
    id     BIGINT NOT NULL,
    kind   TEXT NOT NULL,
    data   TEXT NOT NULL,
    PRIMARY KEY (job_id, id)
);

CREATE TABLE api_keys (
    name       TEXT PRIMARY KEY,
    id         TEXT NOT NULL UNIQUE,
    hash       TEXT NOT NULL,
    created_at TEXT COLLATE "C" NOT NULL,
    revoked_at TEXT COLLATE "C"
);

CREATE TABLE installation (
    id        TEXT NOT NULL,
    has_store BIGINT NOT NULL
);
INSERT INTO installation VALUES (replace(gen_random_uuid()::text, '-', ''), 0);

-- Tells every process what changed: the trigger's first argument, then the column that its second names.
CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('isodose', TG_ARGV[0] || ' ' || (to_jsonb(COALESCE(NEW, OLD)) ->> TG_ARGV[1]));
    RETURN NULL;
END $$;

CREATE TRIGGER on_event AFTER INSERT ON events
    FOR EACH ROW EXECUTE FUNCTION announce('event', 'job_id');
CREATE TRIGGER on_queued AFTER INSERT OR UPDATE OF status ON jobs
    FOR EACH ROW WHEN (NEW.status = 'queued') EXECUTE FUNCTION announce('queued', 'id');
CREATE TRIGGER on_stop AFTER DELETE OR UPDATE OF cancel_requested ON jobs
    FOR EACH ROW EXECUTE FUNCTION announce('stop', 'id');
CREATE TRIGGER on_case_erased AFTER DELETE ON cases
    FOR EACH ROW EXECUTE FUNCTION announce('erased', 'digest');
