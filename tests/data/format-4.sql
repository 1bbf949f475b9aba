-- How the folder format-4 was made, with these run inside it. Every later release must open it as it is.
CREATE TABLE t (id INT, fee INT, f INT, e INT, PERIOD FOR p (f, e)) WITH SYSTEM VERSIONING LOCATION 't/';
SET bitemporal.commit_time = '2024-01-10';
INSERT INTO t VALUES (1, 10, 0, 10), (2, 20, 5, NULL);
SET bitemporal.commit_time = '2024-01-11';
CREATE MATERIALIZED VIEW v LOCATION 'v/' AS SELECT * FROM temporal_aggregate(t, aggregates => 'sum(fee) AS total');
SET bitemporal.commit_time = '2024-02-10';
UPDATE t SET fee = 15 WHERE id = 1;
SET bitemporal.commit_time = '2024-02-11';
REFRESH MATERIALIZED VIEW v;
-- The view has not read this.
SET bitemporal.commit_time = '2024-03-10';
DELETE FROM t WHERE id = 2;
