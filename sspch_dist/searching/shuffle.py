"""The top-k kernel for AVX2, which has no vector instruction for counting bits.

A tile of codes is split into planes of nibbles, once for all queries. One byte shuffle then looks up the distances of
32 nibbles from two queries, each in a half of the byte. A nibble's distance of 4 is taken as 3, so that four sum within
a half. The totals are thus lower bounds: they only mark candidates, which are counted again exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.types import Type
from numba.extending import intrinsic

from sspch_dist.core.compiling import compiled, helper, target_features
from sspch_dist.searching.hamming import ROW_BITS
from sspch_dist.searching.popcount import Words, distance_in_place, is_among, key_of, replace_largest, visit_at

LANES, VECTORS, GROUP = 32, 4, 4  # bytes in a vector; vectors at once; nibbles that are summed before the halves part
RUN = LANES * VECTORS
TILE_BYTES = 2**14  # half of the smallest first-level cache
FEWEST_QUERIES, MOST_BYTES = 24, 40  # fewer do not repay the split; a byte would not hold longer codes' totals
NIBBLES = np.arange(16, dtype=np.uint8)
BOUNDS = np.minimum(np.bitwise_count(NIBBLES[:, None] ^ NIBBLES), 3)
PAIR_BOUNDS = (BOUNDS[:, None] | BOUNDS << 4).view(np.uint64)  # the lookup table for a nibble of each of two queries


@cache
def is_available() -> bool:
    return "avx2" in target_features()


@cache
def _counts_bits_in_vectors() -> bool:
    return "avx512vpopcntdq" in target_features()


def is_faster_for(n_queries: float, n_bytes: int) -> bool:
    suits = n_queries >= FEWEST_QUERIES and n_bytes <= MOST_BYTES
    return suits and is_available() and not _counts_bits_in_vectors()


def visit(queries: np.ndarray, codes: np.ndarray, *arguments: object) -> None:
    """It takes the arguments of `popcount.visit_tiles`. Arrays are made here, or Numba would compile their making."""
    n_halves = queries.itemsize * queries.shape[1] // 4
    run_bytes = 8 * n_halves * RUN
    planes = np.zeros((max(1, TILE_BYTES // run_bytes), run_bytes), np.uint8)
    table_words = np.empty(((len(queries) + 1) // 2, 16 * n_halves), np.uint64)
    column, marks = np.zeros(RUN, np.uint32), np.zeros(2 * VECTORS, np.uint32)
    worst = np.zeros(len(queries) + 1, np.int64)  # by the order of a visit's members
    scratch = planes, table_words, table_words.view(np.uint8), column, marks, worst
    flat = codes.ravel()
    views = flat, flat.view(np.uint32), queries.view(np.uint8)
    _visit((0,) * (8 * n_halves // GROUP), scratch, views, queries, *arguments)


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


@helper
def _split(halves: np.ndarray, n_halves: int, start: int, count: int, column: np.ndarray, planes: np.ndarray) -> None:
    """`halves` are the codes' 32-bit words, end to end. The planes of one run get its nibbles."""
    for half in range(n_halves):
        for i in range(count):
            column[i] = halves[np.uint64((start + i) * n_halves + half)]
        for nibble in range(8):
            plane, shift = planes[(8 * half + nibble) * RUN :], np.uint32(4 * nibble)
            for i in range(RUN):
                plane[i] = np.uint8(np.uint32(column[i] >> shift)) & np.uint8(15)


@helper
def _fill_tables(query_bytes: np.ndarray, members: np.ndarray, start: int, stop: int, tables: np.ndarray) -> None:
    """A row for each two of these members. An odd one out is paired with itself."""
    for pair in range((stop - start + 1) // 2):
        one, other = members[start + 2 * pair], members[min(start + 2 * pair + 1, stop - 1)]
        for byte in range(query_bytes.shape[1]):
            a, b, at = query_bytes[one, byte], query_bytes[other, byte], np.uint64(4 * byte)
            for half in range(2):
                tables[pair, at + np.uint64(half)] = PAIR_BOUNDS[a & 15, b & 15, half]
                tables[pair, at + np.uint64(2 + half)] = PAIR_BOUNDS[a >> 4, b >> 4, half]


@compiled
def _visit(
    groups: tuple[int, ...],
    scratch: tuple[np.ndarray, ...],
    views: tuple[np.ndarray, ...],
    queries: np.ndarray,
    rows: np.ndarray,
    dead: np.ndarray,
    visits: np.ndarray,
    members: np.ndarray,
    shape: Words,
    heaps: np.ndarray,
) -> None:
    planes, table_words, tables, column, marks, worst = scratch
    flat, halves, query_bytes = views
    n_halves = len(groups) * GROUP // 8
    for number in range(len(visits)):
        begin, stop, first, first_of_dead, first_member, last_member = visit_at(visits, number)
        n_members = last_member - first_member
        _fill_tables(query_bytes, members, first_member, last_member, table_words)
        for member in range(n_members):
            worst[member] = heaps[members[first_member + member], 0] >> ROW_BITS
        worst[n_members] = 0  # so nothing is nearer to the query that evens their number
        for start in range(begin, stop, len(planes) * RUN):
            n_runs = min(len(planes), -((start - stop) // RUN))
            for run in range(n_runs):
                _split(halves, n_halves, start + run * RUN, min(RUN, stop - start - run * RUN), column, planes[run])
            for pair in range((n_members + 1) // 2):
                worsts = min(worst[2 * pair], 255), min(worst[2 * pair + 1], 255)
                for run in range(n_runs):
                    if not _mark_nearer(tables, planes, (pair, run), worsts, marks, groups):
                        continue
                    for j in range(2 * VECTORS):
                        member, bits = 2 * pair + j // VECTORS, np.int64(marks[j])
                        while bits:
                            i, bits = start + run * RUN + j % VECTORS * LANES + _lowest_bit(bits), bits & (bits - 1)
                            if i >= stop:
                                break
                            q = members[first_member + member]
                            distance = np.int64(distance_in_place(flat, i, queries, q, shape))
                            if distance < worst[member] and not is_among(dead, first_of_dead + i):
                                replace_largest(heaps, q, key_of(distance, i, rows, first))
                                worst[member] = heaps[q, 0] >> ROW_BITS
                    worsts = min(worst[2 * pair], 255), min(worst[2 * pair + 1], 255)
