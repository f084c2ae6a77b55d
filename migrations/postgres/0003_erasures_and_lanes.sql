ALTER TABLE jobs ADD COLUMN is_short BIGINT NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN deferrals BIGINT NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN not_before BIGINT NOT NULL DEFAULT 0;

CREATE TABLE erasures (folder TEXT NOT NULL);
CREATE INDEX erasures_by_folder ON erasures (folder);

CREATE FUNCTION list_erasure() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO erasures VALUES (TG_ARGV[0] || '/' || COALESCE(to_jsonb(OLD) ->> 'result_folder', OLD.id));
    RETURN NULL;
END $$;

CREATE TRIGGER on_case_deleted AFTER DELETE ON cases FOR EACH ROW EXECUTE FUNCTION list_erasure('cases');
CREATE TRIGGER on_job_deleted AFTER DELETE ON jobs FOR EACH ROW EXECUTE FUNCTION list_erasure('results');
