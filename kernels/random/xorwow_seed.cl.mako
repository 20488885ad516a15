## Seeds XORWOW streams by skipping ahead. The five words move by a linear map over GF(2);
## `powers` holds that map to the powers 2^0 ... 2^159, each as the images of the 160 unit vectors.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("random/xorwow")}

// Moves the lanes whose `chosen` is all ones by 2^exponent steps.
INLINE void skip(Xorwow *s, global const uint *powers, uint exponent, vuint chosen)
{
    global const uint *image = powers + exponent * 800;
    vuint moved[5] = {0, 0, 0, 0, 0};
% for word in range(5):
    _Pragma("nounroll") for (uint bit = 0; bit < 32; bit++, image += 5) {
        const vuint set = -(s->v[${word}] >> bit & 1);
        _Pragma("unroll") for (uint k = 0; k < 5; k++) moved[k] ^= set & image[k];
    }
% endfor
    _Pragma("unroll") for (uint k = 0; k < 5; k++) s->v[k] ^= (s->v[k] ^ moved[k]) & chosen;
}

## The state of stream 0.
${declare.struct("Origin", "uint v0, uint v1, uint v2, uint v3, uint v4, uint d")}

// Column c holds stream (lead + c) mod streams. Those that wrap around are a step further on.
<%declare:kernel name="separate_streams" takes="const uint powers[], Origin origin, uint states[], uint streams, uint lead">
    const uint pitch = pitch_of(streams), bits = 32 - clz(streams - 1);
    FOR_LANES(c, split(pitch / 16, chunk, chunks) * 16, (uint)split(pitch / 16, chunk + 1, chunks) * 16) {
        const vuint column = lead + c + LANE_IDS, wrapped = column >= streams ? (vuint)UINT_MAX : (vuint)0;
        const vuint stream = column - (wrapped & streams);
        Xorwow s = {{origin.v0, origin.v1, origin.v2, origin.v3, origin.v4}, origin.d + (wrapped & 362437)};
        if (lead) skip(&s, powers, 0, wrapped);
        for (uint bit = 0; bit < bits; bit++) skip(&s, powers, 67 + bit, -(stream >> bit & 1));
        store_xorwow(states + c, pitch, s);
    }
</%declare:kernel>
