// Two plain float32 forms of systematic resampling. Neither is exact, nor balances skewed weights.
//
//   LibBi style: sum_tiles, scan_tiles, cumulate, count_offspring, write_ancestors.
//   Fused:       sum_tiles, scan_tiles, resample_tiles.
//
// The host defines N, a multiple of TILE, and GROUP, a multiple of RAKE. `bases` has TILES + 1 entries.
#define ITEMS 8
#define TILE (GROUP * ITEMS)
#define TILES (N / TILE)
#define RAKE 16
#define PADDED(k) ((k) + (k) / 32)  // keeps strided accesses on different banks
#define SCAN_SPACE (PADDED(GROUP) + GROUP / RAKE)
#define ME ((uint)get_local_id(0))
#define UNROLLED _Pragma("unroll")
#define INLINE static inline __attribute__((always_inline))
#define KERNEL kernel __attribute__((reqd_work_group_size(GROUP, 1, 1))) void

// Returns the sum of x over the earlier work-items, and that over all of them.
INLINE float2 scan_group(float x, local float *space)
{
    local float *segments = space + PADDED(GROUP);
    space[PADDED(ME)] = x;
    barrier(CLK_LOCAL_MEM_FENCE);
    if (ME < GROUP / RAKE) {
        float sum = 0;
        UNROLLED for (uint k = 0; k < RAKE; k++) {
            const float term = space[PADDED(ME * RAKE + k)];
            space[PADDED(ME * RAKE + k)] = sum;
            sum += term;
        }
        segments[ME] = sum;
    }
    barrier(CLK_LOCAL_MEM_FENCE);
    float earlier = 0, total = 0;
    UNROLLED for (uint k = 0; k < GROUP / RAKE; k++) {
        if (k == ME / RAKE) earlier = total;
        total += segments[k];
    }
    return (float2)(earlier + space[PADDED(ME)], total);
}

// Returns the running sums of the row at this work-item's eight weights.
INLINE float8 running_sums(global const float8 *weights, global const float *bases, local float *space)
{
    float8 x = weights[get_global_id(0)];
    x.odd += x.even;
    x.s2367 += x.s1155;
    x.hi += x.s3;
    return bases[get_group_id(0)] + (scan_group(x.s7, space).x + x);
}

// The cumulative offspring of a particle with this running sum, where `scale` is N over the total.
INLINE uint offspring_to(float sum, float scale, float offset)
{
    return min((uint)(sum * scale + offset), (uint)N);
}

KERNEL sum_tiles(global const float4 *weights, global float *bases)
{
    local float space[SCAN_SPACE];
    global const float4 *tile = weights + get_group_id(0) * (TILE / 4);
    const float4 x = tile[ME] + tile[GROUP + ME];
    const float total = scan_group((x.s0 + x.s1) + (x.s2 + x.s3), space).y;
    if (ME == 0) bases[get_group_id(0)] = total;
}

// One work-group turns the tiles' sums into the sums before them, and appends the total.
KERNEL scan_tiles(global float *bases)
{
    local float space[SCAN_SPACE];
    const uint share = (TILES + GROUP - 1) / GROUP, begin = ME * share, end = min(begin + share, (uint)TILES);
    float own = 0;
    for (uint t = begin; t < end; t++) own += bases[t];
    float2 sums = scan_group(own, space);
    for (uint t = begin; t < end; t++) {
        const float term = bases[t];
        bases[t] = sums.x;
        sums.x += term;
    }
    if (ME == 0) bases[TILES] = sums.y;
}

KERNEL cumulate(global const float8 *weights, global const float *bases, global float8 *sums)
{
    local float space[SCAN_SPACE];
    sums[get_global_id(0)] = running_sums(weights, bases, space);
}

KERNEL count_offspring(global const float4 *sums, global const float *bases, float offset, global uint4 *ends)
{
    const float4 points = sums[get_global_id(0)] * (N / bases[TILES]) + offset;
    ends[get_global_id(0)] = min(convert_uint4(points), (uint)N);
}

KERNEL write_ancestors(global const uint *ends, global uint *ancestors)
{
    const uint particle = get_global_id(0), end = particle + 1 < N ? ends[particle] : N;
    for (uint slot = particle > 0 ? ends[particle - 1] : 0; slot < end; slot++) ancestors[slot] = particle;
}

// The cumulative offspring pass through local memory, so that neighbours write neighbouring slots.
KERNEL resample_tiles(global const float8 *weights, global const float *bases, float offset, global uint *ancestors)
{
    local float space[SCAN_SPACE];
    local uint starts[PADDED(TILE) + 1];
    const uint tile = get_group_id(0);
    const float scale = N / bases[TILES];
    float sums[ITEMS];
    vstore8(running_sums(weights, bases, space), 0, sums);
    // Two tiles take their common bound from `bases`, so that rounding leaves no slot between them.
    if (ME == GROUP - 1) sums[ITEMS - 1] = tile + 1 < TILES ? bases[tile + 1] : 2 * bases[TILES];
    if (ME == 0) starts[0] = tile > 0 ? offspring_to(bases[tile], scale, offset) : 0;
    UNROLLED for (uint k = 0; k < ITEMS; k++)
        starts[PADDED(ME * ITEMS + k + 1)] = offspring_to(sums[k], scale, offset);
    barrier(CLK_LOCAL_MEM_FENCE);
    UNROLLED for (uint k = 0; k < ITEMS; k++) {
        const uint own = k * GROUP + ME, end = starts[PADDED(own + 1)];
        for (uint slot = starts[PADDED(own)]; slot < end; slot++) ancestors[slot] = tile * TILE + own;
    }
}
