## The types and loops that let one kernel serve both layouts.
##
## A work-group goes through its chunk of a row one tile at a time. On the gpu layout its scalar
## work-items take neighbouring elements. On the cpu layout it is one work-item with SIMD lanes.
<%namespace import="lane_types" file="defs.mako"/>
${include("runtime/quirks")}
<% width = str(lanes) if lanes > 1 else "" %>
#define GROUP_SIZE ${group_size}
#define LANES ${lanes}
#define ITEMS ${items}
#define TILE ${tile}

% if layout == "gpu":
#define LOCAL_ID ((uint)get_local_id(0))
#define BARRIER() barrier(CLK_LOCAL_MEM_FENCE)
#define GLOBAL_BARRIER() barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)
% else:
#define LOCAL_ID 0u
#define BARRIER()
#define GLOBAL_BARRIER()
% endif

// vTYPE has a TYPE in each lane. `real` is the precision, and `bits` the integer of its width.
% for name, scalar in lane_types().items():
% if name != scalar:
typedef ${scalar} ${name};
% endif
typedef ${scalar}${width} v${name};
#define as_v${name} as_${scalar}${width}
% endfor
typedef v${"int" if real == "float" else "long"} vmask;  // what comparing reals gives
#define as_vmask as_v${"int" if real == "float" else "long"}
#define LANE_IDS ((vuint)(${", ".join(map(str, range(lanes)))}))
#define FIRST(x) ${"((x).s0)" if lanes > 1 else "(x)"}

// The fields of a ${real}.
#define MANTISSA ${23 if real == "float" else 52}
#define BIAS ${127 if real == "float" else 1023}
#define SIGN ((bits)1 << (8 * sizeof(bits) - 1))
#define HIDDEN ((bits)1 << MANTISSA)
#define INFINITE (SIGN - HIDDEN)

% if has_real:
INLINE real power_of_two(int n) { return as_${real}((bits)(n + BIAS) << MANTISSA); }

% endif
INLINE uint tiles_in(uint n) { return (n + TILE - 1) / TILE; }

INLINE uint tile_length(uint n, uint first) { return MIN(n - first, (uint)TILE); }

// Where a chunk begins if n things are split evenly. Chunk number `chunks` begins at n.
INLINE ulong split(ulong n, uint chunk, uint chunks) { return chunks == 1 ? n * chunk : n * chunk / chunks; }

// Where a chunk begins if n things are split in whole tiles.
INLINE uint chunk_begin(uint n, uint chunk, uint chunks)
{
    const uint i = (tiles_in(n) == chunks ? chunk : (uint)split(tiles_in(n), chunk, chunks)) * TILE;
    return MIN(i, n);
}

// The work-group goes through [begin, end), a scalar or a vector at a time.
#define FOR_ITEMS(i, begin, end) for (uint i = (begin) + LOCAL_ID; i < (end); i += GROUP_SIZE)
#define FOR_LANES(i, begin, end) for (uint i = (begin) + LOCAL_ID * LANES; i < (end); i += GROUP_SIZE * LANES)

// A work-item goes through its own share of a tile, on the gpu layout.
#define FOR_OWN(k) UNROLLED for (uint k = 0; k < ITEMS; k++)

// As FOR_ITEMS from 0, with eight loads of x under way at once. Past the end they repeat the last.
#define FOR_LOADED(i, end, type, x, load, statement) \
    for (uint i##_first = LOCAL_ID; i##_first < (end); i##_first += 8 * GROUP_SIZE) { \
        type x##_all[8]; \
        UNROLLED for (uint slot = 0; slot < 8; slot++) { \
            const uint i = MIN(i##_first + slot * GROUP_SIZE, (end) - 1); \
            x##_all[slot] = load; \
        } \
        UNROLLED for (uint slot = 0; slot < 8; slot++) { \
            const uint i = i##_first + slot * GROUP_SIZE; \
            const type x = x##_all[slot]; \
            if (i < (end)) statement; \
        } \
    }

// The work-group goes through its chunk of [0, n).
#define FOR_CHUNK(i, n, chunk, chunks) \
    for (uint i = split(n, chunk, chunks) + LOCAL_ID, i##_end = split(n, (chunk) + 1, chunks); i < i##_end; i += GROUP_SIZE)
