"""An index as kernels see it: a table with a row of words for each layer, and one for each payload block.

A row holds the numbers of its catalog row, then (address, bytes, bits) for each array. `at` always names
the index of a row's first word.
"""

from typing import NamedTuple

from obikmer_store.kernels.bits import low_mask, read_bits, safe_load
from obikmer_store.kernels.frames import Shape
from obikmer_store.kernels.intrinsics import bytes_at, lsr, prefetch
from obikmer_store.kernels.jit import I64, U8, inline

SPARSE, EXACT, APPROX = range(3)  # as in settings.EVIDENCE_KINDS

LAYER_NUMBERS = (
    *("first_row", "n_kmers", "n_chunks", "first_keyed_chunk", "rank_bits", "partition_id"),
    *("minimizer_keys", "minimizer_buckets", "minimizer_slots", "minimizer_seed"),
    *("kmer_keys", "kmer_buckets", "kmer_slots", "kmer_seed"),
)
LAYER_ARRAYS = (
    *("minimizer_pilots", "minimizer_remap", "bucket_offsets", "bucket_ends", "anchors"),
    *("chunk_lengths", "chunk_offsets", "bases"),
    *("kmer_pilots", "kmer_remap", "pointers", "fingerprints"),
)
FIRST_ROW, N_ROWS, N_CHUNKS, FIRST_KEYED_CHUNK, RANK_BITS, PARTITION = range(6)
MINIMIZER_MPHF, KMER_MPHF = 6, 10
KEYS, BUCKETS, SLOTS, SEED = range(4)  # counted from an MPHF's first number
LAYER_WORDS = len(LAYER_NUMBERS) + 3 * len(LAYER_ARRAYS)
(
    MINIMIZER_PILOTS, MINIMIZER_REMAP, BUCKET_OFFSETS, BUCKET_ENDS, ANCHORS,
    CHUNK_LENGTHS, CHUNK_OFFSETS, BASES,
    KMER_PILOTS, KMER_REMAP, POINTERS, FINGERPRINTS,
) = range(len(LAYER_NUMBERS), LAYER_WORDS, 3)  # fmt: skip

BLOCK_NUMBERS = ("first_row", "n_rows", "first_column", "n_columns", "has_classes", "n_overflow")
BLOCK_ARRAYS = (
    *("cells", "overflow_cells", "overflow_counts"),
    *("run_starts", "run_ranks", "run_classes", "vector_offsets", "vectors"),
)
FIRST_COLUMN, N_COLUMNS, HAS_CLASSES, N_OVERFLOW = range(2, 6)
BLOCK_WORDS = len(BLOCK_NUMBERS) + 3 * len(BLOCK_ARRAYS)
(
    CELLS, OVERFLOW_CELLS, OVERFLOW_COUNTS,
    RUN_STARTS, RUN_RANKS, RUN_CLASSES, VECTOR_OFFSETS, VECTORS,
) = range(len(BLOCK_NUMBERS), BLOCK_WORDS, 3)  # fmt: skip


class Layers(NamedTuple):
    """Partition p has the layers from starts[p] to starts[p + 1], lowest level first."""

    shape: Shape
    partition_bits: int
    kind: int
    block_bits: int
    starts: I64
    table: I64


class Blocks(NamedTuple):
    """Partition p has the blocks from starts[p] to starts[p + 1]. Without payload, every row is [1]."""

    has_payload: int
    n_columns: int
    starts: I64
    table: I64


@inline
def array_at(table: I64, at: int) -> U8:
    return bytes_at(table[at], table[at + 1])


@inline
def item(table: I64, at: int, index: int) -> int:
    """An item of a packed array whose items have at most 56 bits."""
    return read_bits(array_at(table, at), index * table[at + 2], table[at + 2])


@inline
def wide_item(table: I64, at: int, index: int) -> int:
    data, bit = array_at(table, at), index * table[at + 2]
    low, high = safe_load(data, bit >> 6 << 3), safe_load(data, (bit >> 6 << 3) + 8)
    return (lsr(low, bit & 63) | (high << 1 << (63 - (bit & 63)))) & low_mask(table[at + 2])


@inline
def prefetch_item(table: I64, at: int, index: int) -> None:
    prefetch(table[at] + ((index * table[at + 2]) >> 3))
