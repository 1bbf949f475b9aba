-- How the folder format-1 was made, by the first release. Every later one must open it as it is.
CREATE TABLE policy (
  id BIGINT, premium BIGINT, plan VARCHAR DEFAULT 'basic', valid_from DATE, valid_to DATE,
  PERIOD FOR valid (valid_from, valid_to), PRIMARY KEY (id, valid WITHOUT OVERLAPS)
) WITH SYSTEM VERSIONING LOCATION 'tests/data/format-1/';
SET bitemporal.commit_time = '2024-01-10';
INSERT INTO policy (id, premium, valid_from, valid_to)
VALUES (1, 100, '2024-01-01', NULL), (2, 200, '2024-02-01', '9999-12-31');
SET bitemporal.commit_time = '2024-02-10';
UPDATE policy SET premium = 110 WHERE id = 1;
DELETE HISTORY FROM policy BEFORE SYSTEM_TIME '2024-02-10';
SET bitemporal.commit_time = '2024-03-10';
UPDATE policy FOR PORTION OF valid FROM '2024-06-01' TO NULL SET premium = 120 WHERE id = 1;
SET bitemporal.commit_time = '2024-04-10';
DELETE FROM policy WHERE id = 2;
