"""The three innermost loops of the solver, written as LLVM vector code for real and complex numbers.

The solver's matrices are so small that a BLAS call spends much of its time packing them, and numba's own
vectoriser does not keep a tile in registers. The loops work in whole vectors: they read past the end of a
row and write the same values back there. So every array but `left` must come from `matrices.zeros`.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mielab.compiling import VECTOR_BYTES

# The rows of a tile that is 1, 2, 3 or 4 vectors wide, chosen to fill the register file.
TILE_ROWS = (8, 8, 8, 6) if VECTOR_BYTES == 64 else (8, 6, 4, 2)
WIDEST_TILE = 4 if VECTOR_BYTES == 64 else 3

# Callers do not pass the first argument, which is numba's typing context.
_inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class _Emitter:
    """Vector instructions for one element type. A complex vector holds real and imaginary parts in turn."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.context, self.builder = context, builder
        self.is_complex = isinstance(dtype, types.Complex)
        self.real = dtype.underlying_float if self.is_complex else dtype
        self.item_bytes, self.real_bytes = dtype.bitwidth // 8, self.real.bitwidth // 8
        self.lanes = VECTOR_BYTES // self.real_bytes
        self.vector = ir.VectorType(context.get_value_type(self.real), self.lanes)
        self.zero = ir.Constant(self.vector, [0.0] * self.lanes)

    def matrix(self, kind: Any, value: Any) -> tuple[Any, list[Any], list[Any]]:
        """The data pointer, the shape and the strides in bytes."""
        array = self.context.make_array(kind)(self.context, self.builder, value)
        return array.data, *(
            cgutils.unpack_tuple(self.builder, part) for part in (array.shape, array.strides)
        )

    def moved(self, pointer: Any, index: Any, stride_bytes: Any) -> Any:
        index, stride_bytes = (cgutils.intp_t(v) if isinstance(v, int) else v for v in (index, stride_bytes))
        raw = self.builder.bitcast(pointer, cgutils.voidptr_t)
        return self.builder.gep(raw, [self.builder.mul(index, stride_bytes)])

    def load(self, pointer: Any, kind: Any = None) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, (kind or self.vector).as_pointer()), align=4)

    def spread(self, scalar: Any) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, self.lanes), ir.Undefined)
        return self._shuffled(
            self.builder.insert_element(empty, scalar, cgutils.int32_t(0)), [0] * self.lanes
        )

    def with_times_i(self, vector: Any) -> list[Any]:
        """What the real part of a factor multiplies, and for complex numbers what its imaginary part does."""
        if not self.is_complex:
            return [vector]
        swapped = self._shuffled(vector, [lane ^ 1 for lane in range(self.lanes)])
        return [vector, self.builder.fmul(swapped, ir.Constant(self.vector, [-1.0, 1.0] * (self.lanes // 2)))]

    def fused(self, first: Any, second: Any, addend: Any) -> Any:
        name = f"llvm.fmuladd.v{self.lanes}f{self.real.bitwidth}"
        kind = ir.FunctionType(self.vector, [self.vector] * 3)
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, [first, second, addend])

    def lanes_below(self, items: Any) -> Any:
        """All bits set in the lanes of the first `items` numbers, which must be at least one."""
        # From a table: LLVM would turn a comparison into a masked store, which is very slow on AMD's AVX2.
        builder, kind = self.builder, ir.ArrayType(ir.IntType(8), 2 * VECTOR_BYTES)
        window = ir.Constant(kind, bytearray([255] * VECTOR_BYTES + [0] * VECTOR_BYTES))
        table = self.context.insert_unique_const(builder.module, "mielab_lane_masks", window)
        spare = builder.sub(cgutils.intp_t(VECTOR_BYTES // self.item_bytes), items)
        spare = builder.select(builder.icmp_signed(">", spare, spare.type(0)), spare, spare.type(0))
        bits = ir.VectorType(ir.IntType(self.real.bitwidth), self.lanes)
        return builder.load(
            builder.bitcast(self.moved(table, spare, self.item_bytes), bits.as_pointer()), align=1
        )

    def blended(self, valid: Any, new: Any, old: Any) -> Any:
        builder = self.builder
        new, old = (builder.bitcast(vector, valid.type) for vector in (new, old))
        return builder.bitcast(builder.xor(old, builder.and_(valid, builder.xor(old, new))), self.vector)

    def update(self, pointer: Any, terms: list[tuple[Any, Any]], keep: Any, valid: Any = None) -> None:
        """Store a sum of products, added to the old values if `keep`, in the `valid` lanes."""
        old = self.load(pointer)
        new = self.builder.select(keep, old, self.zero)
        for first, second in terms:
            new = self.fused(first, second, new)
        new = new if valid is None else self.blended(valid, new, old)
        self.builder.store(new, self.builder.bitcast(pointer, self.vector.as_pointer()), align=4)

    def sum_of_lanes(self, vector: Any, signs: tuple[float, float]) -> Any:
        """With these signs for the even and the odd lanes."""
        vector = self.builder.fmul(vector, ir.Constant(self.vector, list(signs) * (self.lanes // 2)))
        for level in range(self.lanes.bit_length() - 1):
            partners = [lane ^ (1 << level) for lane in range(self.lanes)]
            vector = self.builder.fadd(vector, self._shuffled(vector, partners))
        return self.builder.extract_element(vector, cgutils.int32_t(0))

    def _shuffled(self, vector: Any, lanes: list[int]) -> Any:
        order = ir.Constant(ir.VectorType(cgutils.int32_t, self.lanes), lanes)
        return self.builder.shuffle_vector(vector, vector, order)


def tile_product(vectors: int) -> Callable[..., None]:
    """out[tile] = (out[tile] if keep) + factor * (left @ right)[tile], for the tile at (row, column)."""
    rows = TILE_ROWS[vectors - 1]

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Emitter(context, builder, signature.args[0].dtype)
        out, left, right = (code.matrix(signature.args[i], arguments[i]) for i in range(3))
        row, column, factor, keep = arguments[3:]
        row_indices = [builder.add(row, cgutils.intp_t(i)) for i in range(rows)]
        exists = [builder.icmp_signed("<", index, out[1][0]) for index in row_indices]
        # Rows past the end repeat the first one, and are not stored.
        left_rows = [
            code.moved(left[0], builder.select(present, index, row), left[2][0])
            for present, index in zip(exists, row_indices, strict=True)
        ]
        sums = [[cgutils.alloca_once_value(builder, code.zero) for _ in range(vectors)] for _ in range(rows)]
        with cgutils.for_range(builder, left[1][1]) as loop:
            start = code.moved(code.moved(right[0], column, code.item_bytes), loop.index, right[2][0])
            loaded = [
                code.with_times_i(code.load(code.moved(start, j, VECTOR_BYTES))) for j in range(vectors)
            ]
            for left_row, row_sums in zip(left_rows, sums, strict=True):
                item = code.moved(left_row, loop.index, left[2][1])
                for part in range(len(loaded[0])):
                    scalar = code.spread(
                        code.load(code.moved(item, part, code.real_bytes), code.vector.element)
                    )
                    for total, parts in zip(row_sums, loaded, strict=True):
                        builder.store(code.fused(scalar, parts[part], builder.load(total)), total)
        factor = code.spread(context.cast(builder, factor, types.float64, code.real))
        last = builder.add(column, cgutils.intp_t((vectors - 1) * VECTOR_BYTES // code.item_bytes))
        valid = code.lanes_below(builder.sub(out[1][1], last))
        for present, index, row_sums in zip(exists, row_indices, sums, strict=True):
            with builder.if_then(present, likely=True):
                start = code.moved(code.moved(out[0], column, code.item_bytes), index, out[2][0])
                for j, total in enumerate(row_sums):
                    terms = [(factor, builder.load(total))]
                    code.update(
                        code.moved(start, j, VECTOR_BYTES), terms, keep, valid if j == vectors - 1 else None
                    )

    @_inlined
    def tile(_: Any, out: Any, left: Any, right: Any, row: Any, column: Any, factor: Any, keep: Any) -> Any:
        return types.none(out, left, right, types.intp, types.intp, types.float64, types.boolean), emit

    return tile


@_inlined
def update_row(_: Any, out: Any, row: Any, source: Any, source_row: Any, factor: Any, keep: Any) -> Any:
    """out[row] = (out[row] if keep) + factor * source[source_row]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Emitter(context, builder, out.dtype)
        target, origin = code.matrix(out, arguments[0]), code.matrix(source, arguments[2])
        written = code.moved(target[0], arguments[1], target[2][0])
        read = code.moved(origin[0], arguments[3], origin[2][0])
        scale = cgutils.unpack_tuple(builder, arguments[4], 2) if code.is_complex else [arguments[4]]
        scale = [code.spread(part) for part in scale]
        step = cgutils.intp_t(VECTOR_BYTES // code.item_bytes)
        with cgutils.for_range_slice(builder, cgutils.intp_t(0), target[1][1], step) as (column, _):
            parts = code.with_times_i(code.load(code.moved(read, column, code.item_bytes)))
            valid = code.lanes_below(builder.sub(target[1][1], column))
            terms = list(zip(scale, parts, strict=True))
            code.update(code.moved(written, column, code.item_bytes), terms, arguments[5], valid)

    return types.none(out, types.intp, source, types.intp, out.dtype, types.boolean), emit


@_inlined
def dot_rows(_: Any, first: Any, second: Any, row: Any) -> Any:
    """The sum of first[row] * second[row], with no conjugate."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Emitter(context, builder, first.dtype)
        matrices = code.matrix(first, arguments[0]), code.matrix(second, arguments[1])
        starts = [code.moved(data, arguments[2], strides[0]) for data, _, strides in matrices]
        columns, step = matrices[0][1][1], cgutils.intp_t(VECTOR_BYTES // code.item_bytes)
        sums = [cgutils.alloca_once_value(builder, code.zero) for _ in range(1 + code.is_complex)]
        with cgutils.for_range_slice(builder, cgutils.intp_t(0), columns, step) as (column, _):
            left, right = (code.load(code.moved(start, column, code.item_bytes)) for start in starts)
            valid = code.lanes_below(builder.sub(columns, column))
            for total, part in zip(sums, code.with_times_i(right), strict=True):
                old = builder.load(total)
                builder.store(code.blended(valid, code.fused(left, part, old), old), total)
        if not code.is_complex:
            return code.sum_of_lanes(builder.load(sums[0]), (1.0, 1.0))
        result = context.make_complex(builder, first.dtype)
        result.real = code.sum_of_lanes(builder.load(sums[0]), (1.0, -1.0))
        result.imag = code.sum_of_lanes(builder.load(sums[1]), (-1.0, 1.0))
        return result._getvalue()

    return first.dtype(first, second, types.intp), emit
