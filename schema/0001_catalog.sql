-- Format 1. docs/format.md explains every table and array.

CREATE TABLE parameters (
    id              INTEGER PRIMARY KEY CHECK (id = 1),
    stored_k        INTEGER NOT NULL CHECK (stored_k BETWEEN 11 AND 32),
    m               INTEGER NOT NULL CHECK (m % 2 = 1 AND m >= 9 AND m < stored_k),
    partition_bits  INTEGER NOT NULL CHECK (partition_bits BETWEEN 0 AND 14),
    mode            TEXT    NOT NULL CHECK (mode IN ('set', 'presence', 'count')),
    min_count       INTEGER NOT NULL CHECK (min_count >= 1),
    max_count       INTEGER CHECK (max_count >= min_count),
    min_entropy     REAL    NOT NULL CHECK (min_entropy BETWEEN 0 AND 1),
    hash_function   TEXT    NOT NULL,
    hash_seed       INTEGER NOT NULL,
    layout_checksum INTEGER NOT NULL
) STRICT;

-- One row: all layers have the same kind.
CREATE TABLE evidence_kinds (
    kind       TEXT PRIMARY KEY CHECK (kind IN ('sparse', 'exact', 'approx')),
    bits       INTEGER CHECK (bits BETWEEN 1 AND 64),
    z          INTEGER NOT NULL CHECK (z >= 1),
    block_size INTEGER CHECK (block_size >= 1),
    CHECK ((kind = 'approx') = (bits IS NOT NULL) AND (kind = 'approx') = (block_size IS NULL))
) STRICT, WITHOUT ROWID;

CREATE TABLE operations (
    operation_id     INTEGER PRIMARY KEY,
    command          TEXT NOT NULL,
    arguments        TEXT NOT NULL,  -- a JSON object
    inputs           TEXT NOT NULL,  -- a JSON list of paths
    software_version TEXT NOT NULL,
    started_at       TEXT NOT NULL,
    finished_at      TEXT NOT NULL,
    source           TEXT            -- the index that it ran on, if not this one
) STRICT;

CREATE TABLE genomes (
    genome_id   INTEGER PRIMARY KEY,  -- its column, counted from 0
    label       TEXT    NOT NULL UNIQUE,
    n_kmers     INTEGER NOT NULL,
    total_count INTEGER NOT NULL
) STRICT;

CREATE TABLE genome_meta (
    label TEXT NOT NULL REFERENCES genomes (label) ON UPDATE CASCADE ON DELETE CASCADE,
    key   TEXT NOT NULL,
    value TEXT NOT NULL,
    UNIQUE (label, key)
) STRICT;

CREATE TABLE segments (
    segment_id INTEGER PRIMARY KEY,
    file       TEXT    NOT NULL UNIQUE,
    bytes      INTEGER NOT NULL
) STRICT;

CREATE TABLE layers (
    layer_id          INTEGER PRIMARY KEY,
    partition_id      INTEGER NOT NULL,
    level             INTEGER NOT NULL,
    first_row         INTEGER NOT NULL,
    n_kmers           INTEGER NOT NULL CHECK (n_kmers > 0),
    n_chunks          INTEGER NOT NULL,
    evidence_kind     TEXT    NOT NULL REFERENCES evidence_kinds (kind),
    first_keyed_chunk INTEGER NOT NULL,
    rank_bits         INTEGER NOT NULL,
    kmer_keys         INTEGER NOT NULL,
    kmer_buckets      INTEGER NOT NULL,
    kmer_slots        INTEGER NOT NULL,
    kmer_seed         INTEGER NOT NULL,
    minimizer_keys    INTEGER NOT NULL,
    minimizer_buckets INTEGER NOT NULL,
    minimizer_slots   INTEGER NOT NULL,
    minimizer_seed    INTEGER NOT NULL,
    UNIQUE (partition_id, level)
) STRICT;

CREATE TABLE blocks (
    block_id     INTEGER PRIMARY KEY,
    partition_id INTEGER NOT NULL,
    first_row    INTEGER NOT NULL,
    n_rows       INTEGER NOT NULL,
    first_column INTEGER NOT NULL,
    n_columns    INTEGER NOT NULL,
    encoding     TEXT    NOT NULL CHECK (encoding IN ('plain', 'classes')),
    n_overflow   INTEGER NOT NULL
) STRICT;

CREATE TABLE array_kinds (
    kind_id INTEGER PRIMARY KEY,
    name    TEXT NOT NULL UNIQUE,
    part    TEXT NOT NULL
) STRICT;

INSERT INTO array_kinds VALUES
    (0, 'bases', 'unitigs'), (1, 'chunk_lengths', 'unitigs'),
    (2, 'kmer_pilots', 'mphf'), (3, 'kmer_remap', 'mphf'),
    (4, 'minimizer_pilots', 'mphf'), (5, 'minimizer_remap', 'mphf'),
    (6, 'chunk_offsets', 'evidence'), (7, 'pointers', 'evidence'), (8, 'fingerprints', 'evidence'),
    (9, 'bucket_ends', 'evidence'), (10, 'bucket_offsets', 'evidence'), (11, 'anchors', 'evidence'),
    (12, 'cells', 'payload'), (13, 'overflow_cells', 'payload'), (14, 'overflow_counts', 'payload'),
    (15, 'run_starts', 'payload'), (16, 'run_ranks', 'payload'), (17, 'run_classes', 'payload'),
    (18, 'vector_offsets', 'payload'), (19, 'vectors', 'payload');

CREATE TABLE layer_arrays (
    layer_id   INTEGER NOT NULL REFERENCES layers (layer_id),
    kind_id    INTEGER NOT NULL REFERENCES array_kinds (kind_id),
    segment_id INTEGER NOT NULL REFERENCES segments (segment_id),
    offset     INTEGER NOT NULL,
    length     INTEGER NOT NULL,
    bits       INTEGER NOT NULL,
    checksum   INTEGER NOT NULL,
    PRIMARY KEY (layer_id, kind_id)
) STRICT, WITHOUT ROWID;

CREATE TABLE block_arrays (
    block_id   INTEGER NOT NULL REFERENCES blocks (block_id),
    kind_id    INTEGER NOT NULL REFERENCES array_kinds (kind_id),
    segment_id INTEGER NOT NULL REFERENCES segments (segment_id),
    offset     INTEGER NOT NULL,
    length     INTEGER NOT NULL,
    bits       INTEGER NOT NULL,
    checksum   INTEGER NOT NULL,
    PRIMARY KEY (block_id, kind_id)
) STRICT, WITHOUT ROWID;

CREATE VIEW arrays AS
SELECT layer_id, block_id, name, part, file, offset, length, bits, checksum
FROM (
    SELECT layer_id, NULL AS block_id, kind_id, segment_id, offset, length, bits, checksum FROM layer_arrays
    UNION ALL
    SELECT NULL, block_id, kind_id, segment_id, offset, length, bits, checksum FROM block_arrays
)
JOIN array_kinds USING (kind_id) JOIN segments USING (segment_id);

CREATE VIEW index_info AS
SELECT stored_k + z - 1 AS k, stored_k, m, partition_bits, mode,
       (SELECT coalesce(sum(n_kmers), 0) FROM layers) AS n_kmers,
       min_count, max_count, min_entropy
FROM parameters, evidence_kinds;

CREATE VIEW partitions AS
WITH RECURSIVE ids (partition_id) AS (
    SELECT 0
    UNION ALL
    SELECT partition_id + 1 FROM ids, parameters WHERE partition_id + 1 < (1 << partition_bits)
)
SELECT partition_id, count(layer_id) AS n_layers, coalesce(sum(n_kmers), 0) AS n_kmers
FROM ids LEFT JOIN layers USING (partition_id)
GROUP BY partition_id;
