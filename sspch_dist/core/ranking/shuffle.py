"""The top-k kernel for AVX2, which has no vector instruction for counting bits.

A tile of codes is split into planes of nibbles, once for all queries. One byte shuffle then looks up the distances of
32 nibbles from two queries, each in a half of the byte. A nibble's distance of 4 is taken as 3, so that four sum within
a half. The totals are thus lower bounds: they only mark candidates, which are counted again exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.types import Type
from numba.extending import intrinsic

from sspch_dist.core.compiling import compiled, target_features
from sspch_dist.core.ranking.hamming import ROW_BITS, words
from sspch_dist.core.ranking.popcount import Words, distance_in_place, is_among, key_of, replace_largest

LANES, VECTORS, GROUP = 32, 4, 4  # bytes in a vector; vectors at once; nibbles that are summed before the halves part
RUN = LANES * VECTORS
TILE_BYTES = 2**14  # half of the smallest first-level cache
FEWEST_QUERIES, MOST_BYTES = 24, 40  # fewer do not repay the split; a byte would not hold longer codes' totals
NIBBLES = np.arange(16, dtype=np.uint8)
BOUNDS = np.minimum(np.bitwise_count(NIBBLES[:, None] ^ NIBBLES), 3)


@cache
def is_available() -> bool:
    return "avx2" in target_features()


@cache
def _counts_bits_in_vectors() -> bool:
    return "avx512vpopcntdq" in target_features()


def is_faster_for(queries: np.ndarray) -> bool:
    suits = len(queries) >= FEWEST_QUERIES and queries.shape[1] <= MOST_BYTES
    return suits and is_available() and not _counts_bits_in_vectors()


def kernel_for(queries: np.ndarray) -> Callable[..., None]:
    """It takes the arguments of `popcount.update_heaps`."""
    padded = np.pad(words(queries), ((0, len(queries) % 2), (0, 0))).view(np.uint8)
    nibbles = np.stack([padded & 15, padded >> 4], axis=2).reshape(len(padded), -1)
    tables = BOUNDS[nibbles[0::2]] | BOUNDS[nibbles[1::2]] << 4
    return partial(_update_heaps, tables.reshape(len(tables), -1), (0,) * (nibbles.shape[1] // GROUP))


def _marker(
    _typing_context: object, tables: Type, planes: Type, place: Type, worsts: Type, marks: Type, groups: types.UniTuple
) -> tuple[object, Callable[..., ir.Value]]:
    """Whether a code may be nearer to either query than its worst. If so, `marks` gets a bit for each.

    `place` is the numbers of a pair of queries and of a run; a slice would cost a count of references.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Sequence[ir.Value]) -> ir.Value:
        byte, integer = ir.IntType(8), ir.IntType(32)
        vector = ir.VectorType(byte, LANES)
        tables, planes, marks = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1, 4)
        )
        pair, run = cgutils.unpack_tuple(builder, arguments[2])
        tables = builder.gep(tables, [builder.mul(pair, pair.type(len(groups) * GROUP * len(NIBBLES)))])
        planes = builder.gep(planes, [builder.mul(run, run.type(len(groups) * GROUP * RUN))])
        shuffle = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector, vector]), "llvm.x86.avx2.pshuf.b"
        )
        four = ir.Constant(vector, [4] * LANES)

        def load(array: ir.Value, offset: int, count: int) -> ir.Value:
            pointer = builder.gep(array, [integer(offset)])
            return builder.load(builder.bitcast(pointer, ir.VectorType(byte, count).as_pointer()), align=1)

        def repeated(values: ir.Value) -> ir.Value:
            order = ir.Constant(ir.VectorType(integer, LANES), [i % values.type.count for i in range(LANES)])
            return builder.shuffle_vector(values, values, order)

        def below(sums: ir.Value, limit: ir.Value) -> ir.Value:
            return builder.bitcast(builder.icmp_unsigned("<", sums, limit), integer)

        def smaller(a: ir.Value, b: ir.Value) -> ir.Value:
            return builder.select(builder.icmp_unsigned("<", a, b), a, b)

        zeros = [ir.Constant(vector, None)] * VECTORS
        both = [cgutils.alloca_once_value(builder, zero) for zero in zeros]
        second = [cgutils.alloca_once_value(builder, zero) for zero in zeros]
        for group in range(len(groups)):
            nibbles = range(GROUP * group, GROUP * (group + 1))
            lookups = {n: repeated(load(tables, n * len(NIBBLES), len(NIBBLES))) for n in nibbles}
            for j in range(VECTORS):
                parts = [builder.call(shuffle, [lookups[n], load(planes, n * RUN + j * LANES, LANES)]) for n in nibbles]
                halves = reduce(builder.add, parts)
                builder.store(builder.add(builder.load(both[j]), halves), both[j])
                builder.store(builder.add(builder.load(second[j]), builder.lshr(halves, four)), second[j])
        seconds = list(map(builder.load, second))
        firsts = [builder.sub(builder.load(both[j]), builder.shl(seconds[j], four)) for j in range(VECTORS)]
        limits = [
            repeated(builder.bitcast(builder.trunc(worst, byte), ir.VectorType(byte, 1)))
            for worst in cgutils.unpack_tuple(builder, arguments[3])
        ]
        totals = list(zip((firsts, seconds), limits, strict=True))
        nearer = builder.or_(*(below(reduce(smaller, sums), limit) for sums, limit in totals))
        found = builder.icmp_unsigned("!=", nearer, integer(0))
        with builder.if_then(found, likely=False):
            for j, mask in enumerate(below(part, limit) for sums, limit in totals for part in sums):
                builder.store(mask, builder.gep(marks, [integer(j)]))
        return found

    return types.boolean(tables, planes, place, worsts, marks, groups), generate


def _zero_counter(_typing_context: object, bits: Type) -> tuple[object, Callable[..., ir.Value]]:
    return bits(bits), lambda _context, builder, _signature, arguments: builder.cttz(arguments[0], cgutils.true_bit)


_mark_nearer: Any = intrinsic(_marker)
_lowest_bit: Any = intrinsic(_zero_counter)


@compiled
def _split(halves: np.ndarray, n_halves: int, start: int, count: int, column: np.ndarray, planes: np.ndarray) -> None:
    """`halves` are the codes' 32-bit words, end to end. The planes of one run get its nibbles."""
    for half in range(n_halves):
        for i in range(count):
            column[i] = halves[np.uint64((start + i) * n_halves + half)]
        for nibble in range(8):
            plane, shift = planes[(8 * half + nibble) * RUN :], np.uint32(4 * nibble)
            for i in range(RUN):
                plane[i] = np.uint8(np.uint32(column[i] >> shift)) & np.uint8(15)


@compiled
def _update_heaps(
    tables: np.ndarray,
    groups: tuple[int, ...],
    queries: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    first: int,
    dead: np.ndarray,
    first_of_dead: int,
    shape: Words,
    heaps: np.ndarray,
) -> None:
    flat, n_halves = codes.ravel(), len(shape) * codes.itemsize // 4
    halves, run_bytes = flat.view(np.uint32), 8 * n_halves * RUN
    planes = np.zeros((max(1, TILE_BYTES // run_bytes), run_bytes), np.uint8)
    column, marks = np.zeros(RUN, np.uint32), np.zeros(2 * VECTORS, np.uint32)
    worst = np.zeros(2 * len(tables), np.int64)  # nothing is nearer than 0 to the query that evens their number
    worst[: len(queries)] = heaps[:, 0] >> ROW_BITS
    for start in range(0, len(codes), len(planes) * RUN):
        n_runs = min(len(planes), -((start - len(codes)) // RUN))
        for run in range(n_runs):
            _split(halves, n_halves, start + run * RUN, min(RUN, len(codes) - start - run * RUN), column, planes[run])
        for pair in range(len(tables)):
            worsts = min(worst[2 * pair], 255), min(worst[2 * pair + 1], 255)
            for run in range(n_runs):
                if not _mark_nearer(tables, planes, (pair, run), worsts, marks, groups):
                    continue
                for j in range(2 * VECTORS):
                    q, bits = 2 * pair + j // VECTORS, np.int64(marks[j])
                    while bits:
                        i, bits = start + run * RUN + j % VECTORS * LANES + _lowest_bit(bits), bits & (bits - 1)
                        if i < len(codes):
                            distance = np.int64(distance_in_place(flat, i, queries, q, shape))
                            if distance < worst[q] and not is_among(dead, first_of_dead + i):
                                replace_largest(heaps, q, key_of(distance, i, rows, first))
                                worst[q] = heaps[q, 0] >> ROW_BITS
