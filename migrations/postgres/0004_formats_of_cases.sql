-- A case's files are read by the rules of the format that accepted them. 3 stands for 2 too, whose rules were the same.
ALTER TABLE cases ADD COLUMN format BIGINT NOT NULL DEFAULT 3;

-- Until now, a null hot spot also turned off the cold spot. A job that is still to run keeps that meaning.
UPDATE models SET model = replace(model, '"hot_spot":null', '"hot_spot":null,"cold_spot":null')
WHERE model NOT LIKE '%"cold_spot":%' AND job_id IN (SELECT id FROM jobs WHERE status IN ('queued', 'running'));
