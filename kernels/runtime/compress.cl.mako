## Lists the lanes in which a comparison holds, without a branch. It needs several lanes.
${include("runtime/lanes")}
<% chosen = [[k for k in range(4) if mask >> k & 1] for mask in range(16)] %>

// For each set of four lanes: its members, padded, and how many they are.
constant uint4 members[16] = {${", ".join("(uint4)(%d, %d, %d, %d)" % tuple((each + [0] * 4)[:4]) for each in chosen)}};
constant uchar member_counts[16] = {${", ".join(str(len(each)) for each in chosen)}};

// Writes `first` plus the number of each such lane, and returns how many. The list has room for a vector.
INLINE uint compress_indices(uint *list, uint first, vmask holds)
{
    const uint set = lane_bits(holds);
    uint n = 0;
    _Pragma("unroll") for (uint k = 0; k < LANES; k += 4) {
        const uint4 indices = members[set >> k & 15] + first + k;
        list[n] = indices.x, list[n + 1] = indices.y, list[n + 2] = indices.z, list[n + 3] = indices.w;
        n += member_counts[set >> k & 15];
    }
    return n;
}
