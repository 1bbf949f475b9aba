-- How the folders format-1-types and format-2 were made. Every later release must open them as they
-- are. The first release wrote format-1-types, whose files have 8-bit keys and seconds.
CREATE TABLE t (PERIOD FOR SYSTEM_TIME (rs, re)) WITH SYSTEM VERSIONING LOCATION 't/' AS
SELECT value AS n,
  arrow_cast('v' || (value % 128), 'Dictionary(Int8, Utf8)') AS narrow,
  arrow_cast('v' || value, 'Dictionary(UInt8, Utf8)') AS unsigned,
  arrow_cast(value % 128, 'Dictionary(Int8, Int64)') AS number,
  named_struct('d', arrow_cast('v' || (value % 128), 'Dictionary(Int8, Utf8)')) AS nested,
  arrow_cast(value * 86400000, 'Date64') AS day,
  arrow_cast(CAST(value AS INT), 'Time32(s)') AS clock,
  arrow_cast(value, 'Timestamp(s)') AS rs,
  arrow_cast(NULL, 'Timestamp(s)') AS re
FROM range(256);
SET bitemporal.commit_time = '2024-01-10';
DELETE FROM t WHERE n = 255;
