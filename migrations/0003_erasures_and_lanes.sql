ALTER TABLE jobs ADD COLUMN is_short INTEGER NOT NULL DEFAULT 0;   -- may start beside a long job
ALTER TABLE jobs ADD COLUMN deferrals INTEGER NOT NULL DEFAULT 0;  -- times that the store refused only this job
ALTER TABLE jobs ADD COLUMN not_before INTEGER NOT NULL DEFAULT 0; -- Unix milliseconds, by the database's clock

-- Folders whose rows are deleted. Each stays listed until it is gone, so that an interrupted erasure is finished.
CREATE TABLE erasures (folder TEXT NOT NULL);

CREATE TRIGGER on_case_deleted AFTER DELETE ON cases BEGIN
    INSERT INTO erasures VALUES ('cases/' || OLD.id);
END;
CREATE TRIGGER on_job_deleted AFTER DELETE ON jobs BEGIN
    INSERT INTO erasures VALUES ('results/' || COALESCE(OLD.result_folder, OLD.id));
END;
CREATE INDEX erasures_by_folder ON erasures (folder);
