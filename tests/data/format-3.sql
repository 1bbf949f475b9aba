-- How the folders format-3 and format-3-unversioned were made. Every later release must open them as they are.
CREATE TABLE t (id INT PRIMARY KEY, note VARCHAR, fee INT) WITH SYSTEM VERSIONING LOCATION 'format-3/';
SET bitemporal.commit_time = '2024-01-10';
INSERT INTO t VALUES (1, 'first', 10), (2, 'second', 20);
ALTER TABLE t DROP COLUMN note, ADD COLUMN since DATE DEFAULT '2020-02-29';
SET bitemporal.commit_time = '2024-02-10';
INSERT INTO t VALUES (3, 30, '2024-02-01'), (4, 40, NULL);
ALTER TABLE t ADD COLUMN note VARCHAR, RENAME COLUMN fee TO toll;
SET bitemporal.commit_time = '2024-03-10';
UPDATE t SET note = 'again' WHERE id IN (1, 4);
SET bitemporal.commit_time = '2024-04-10';
ERASE FROM t WHERE id = 4;

CREATE TABLE u (id INT, f INT, e INT, PERIOD FOR p (f, e)) LOCATION 'format-3-unversioned/';
INSERT INTO u VALUES (1, 0, 10), (2, 0, NULL);
DELETE FROM u FOR PORTION OF p FROM 3 TO 5 WHERE id = 1;
