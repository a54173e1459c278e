"""Bit-packed arrays. Bit i of an array is bit i % 8 of its byte i // 8."""

import numpy as np

from obikmer_store.arrays import Array, Packed
from obikmer_store.kernels.intrinsics import load64, lsr, popcount, store64, trailing_zeros, umin
from obikmer_store.kernels.jit import I64, U8, inline, kernel

LOW32 = 0xFFFFFFFF
MAX_READ = 56  # the bits that one unaligned load is sure to hold


@inline
def low_mask(width: int) -> int:
    """A word with its low `width` bits set, for 0 to 64."""
    return ~((-1 << (width >> 1)) << (width - (width >> 1)))


@inline
def safe_load(data: U8, offset: int) -> int:
    """`load64` that stays inside the array, even when a damaged index gave the offset."""
    return load64(data, umin(offset, len(data) - 8))


@inline
def read_bits(data: U8, bit: int, width: int) -> int:
    """The field of at most MAX_READ bits that starts at `bit`."""
    return lsr(safe_load(data, bit >> 3), bit & 7) & ~(-1 << width)


@inline
def write_bits(data: U8, bit: int, value: int) -> None:
    """OR a value of at most MAX_READ bits into the array."""
    store64(data, bit >> 3, load64(data, bit >> 3) | (value << (bit & 7)))


@inline
def select_bit(word: int, rank: int) -> int:
    """The position of the set bit that has `rank` set bits below it."""
    position = 0
    for width in (32, 16, 8):
        below = popcount(lsr(word, position) & ~(-1 << width))
        skip = -int(rank >= below)
        rank -= below & skip
        position += width & skip
    word = lsr(word, position)
    for _ in range(rank):
        word &= word - 1
    return position + trailing_zeros(word)


@kernel
def _pack(values: I64, width: int, data: U8) -> int:
    word, filled, offset = 0, 0, 0
    for i in range(len(values)):
        value = values[i] & low_mask(width)
        word |= value << filled
        store64(data, offset, word)
        filled += width
        if filled >= 64:
            filled -= 64
            offset += 8
            word = lsr(lsr(value, 1), width - filled - 1)
    store64(data, offset, word)
    return 0


def zero_bits(n_bits: int) -> Array:
    """Zeroed bytes for `n_bits`, in whole words, and a word of padding."""
    return np.zeros((n_bits + 63) // 64 * 8 + 8, np.uint8)


def pack(values: Array, width: int | None = None) -> Packed:
    """Pack the low `width` bits of each value; by default as many as the largest needs."""
    if width is None:
        width = int(values.max(initial=0)).bit_length()
    data = zero_bits(len(values) * width)
    _pack(np.ascontiguousarray(values, np.int64), width, data)
    return Packed(data, width)
