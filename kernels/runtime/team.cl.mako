## Teams: what lets one kernel serve both layouts.
##
## A team works through a row one tile at a time. On the gpu layout it is a work-group of scalar
## work-items on neighbouring elements. On the cpu layout it is one work-item with SIMD lanes.
##
## Parameters: layout, group_size, lanes, tile, real ("float" or "double"), uses_fp64,
## fused, clang_vectors, optimised.
<%
    width = str(lanes) if lanes > 1 else ""
    bits = "uint" if real == "float" else "ulong"
    scalars = ["int", "uint", "long", "ulong", "float"] + ["double"] * uses_fp64
%>
% if uses_fp64:
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
% endif
// A fused multiply-add rounds once, and only some devices would use it.
#pragma OPENCL FP_CONTRACT OFF

#define FN static${" inline __attribute__((always_inline))" * optimised}
// For stages and rare paths. PoCL compiles a kernel's own body twice, and all that is inlined in it.
#define APART ${"static __attribute__((noinline))" if clang_vectors and optimised else "FN"}
#define GROUP ${group_size}
#define LANES ${lanes}
#define TILE ${tile}

% if layout == "gpu":
#define ITEM ((uint)get_local_id(0))
#define SYNC() barrier(CLK_LOCAL_MEM_FENCE)
#define SYNC_GLOBAL() barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)
% else:
#define ITEM 0u
#define SYNC()
#define SYNC_GLOBAL()
% if clang_vectors:
// A team of one loses nothing by this. If PoCL's optimiser moves the address of a local array into
// a function that is not inlined, all threads share that array.
#define local private
% endif
% endif

// The team's share of [begin, end), a scalar or a vector at a time.
#define FOR_ITEMS(i, begin, end) for (uint i = (begin) + ITEM; i < (end); i += GROUP)
#define FOR_LANES(i, begin, end) \
    for (uint i = (begin) + ITEM * LANES; i < (end); i += GROUP * LANES)

// The same over one of `parts` even shares of [0, n).
#define FOR_SHARE(i, n, part, parts) \
    for (uint i = share(n, part, parts) + ITEM, i##_end = share(n, (part) + 1, parts); i < i##_end; i += GROUP)

// PoCL calls its library for the built-in min and max; these also take vectors.
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CLAMP(x, low, high) MIN(MAX(x, low), high)

% for t in scalars:
typedef ${t}${width} v${t};
#define as_v${t} as_${t}${width}
% endfor
typedef ${bits} bits;  // a weight, as the integer that holds it
typedef v${bits} vbits;
#define as_vbits as_v${bits}
#define LANE_IDS ((vuint)(${", ".join(map(str, range(lanes)))}))

% if lanes == 1:
#define TO(type, x) ((type)(x))
#define LOAD(space, type, p) (*(p))
#define STORE(space, type, p, x) (*(p) = (x))
#define FIRST(x) (x)
% else:
% if clang_vectors:
// PoCL's library can be built for wider registers than the kernel is, and then a wide vector
// crashes the built-in that it is passed to. So these go straight to the compiler.
% for t in scalars:
typedef v${t} __attribute__((aligned(sizeof(${t})))) unaligned_${t};
% endfor
typedef unaligned_${bits} unaligned_bits;
#define TO(type, x) __builtin_convertvector(x, v##type)
#define LOAD(space, type, p) (*(space const unaligned_##type *)(p))
#define STORE(space, type, p, x) (*(space unaligned_##type *)(p) = (x))
% else:
#define convert_bits${width} convert_${bits}${width}
#define convert_real${width} convert_${real}${width}
#define TO(type, x) convert_##type##${width}(x)
#define LOAD(space, type, p) vload${width}(0, p)
#define STORE(space, type, p, x) vstore${width}(x, 0, p)
% endif
#define FIRST(x) ((x).s0)
% endif
% if real in scalars:
typedef ${real} real;
typedef v${real} vreal;
#define as_vreal as_v${real}
% if clang_vectors and lanes > 1:
typedef unaligned_${real} unaligned_real;
% endif
% endif

// a * b + c. Samplers round it once, which is faster. Ancestors never rest on a device's fma.
% for t in [t for t in scalars if t in ("float", "double")]:
FN v${t} mad_${t}(v${t} a, v${t} b, v${t} c)
{
% if not fused:
    return a * b + c;
% elif clang_vectors:
    // Contraction gives the instruction that fma() does, with no wide vector in a call.
#pragma OPENCL FP_CONTRACT ON
    return a * b + c;
% else:
    return fma(a, b, c);
% endif
}
% endfor
#define mad_real mad_${real}

// The fields of a ${real}.
#define MANTISSA ${23 if real == "float" else 52}
#define BIAS ${127 if real == "float" else 1023}
#define SIGN ((bits)1 << (8 * sizeof(bits) - 1))
#define HIDDEN ((bits)1 << MANTISSA)
#define INFINITE (SIGN - HIDDEN)

% if real in scalars:
FN real power_of_two(int n) { return as_${real}((bits)(n + BIAS) << MANTISSA); }

% endif
FN uint tiles_in(uint n) { return (n + TILE - 1) / TILE; }

// Where one of `parts` even shares of n things begins. Share `parts` begins at n.
FN ulong share(ulong n, uint part, uint parts) { return n * part / parts; }

// The elements of the row that a part owns: whole tiles, in order.
FN uint part_begin(uint n, uint part, uint parts)
{
    const uint i = (uint)share(tiles_in(n), part, parts) * TILE;
    return MIN(i, n);
}
