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

${declare.scratch("uint origin[6]")}
// `start` is a state of six words, and then five of a number of steps. It takes those steps.
<%declare:kernel name="take_steps" per="row" takes="const uint powers[], const uint start[]" scratch="origin">
    if (LOCAL_ID > 0) return;
    Xorwow s = {{start[0], start[1], start[2], start[3], start[4]}, 0};
    for (uint bit = 0; bit < 160; bit++)
        if (start[6 + bit / 32] >> bit % 32 & 1) skip(&s, powers, bit, UINT_MAX);
    for (uint k = 0; k < 5; k++) origin[k] = FIRST(s.v[k]);
    origin[5] = start[5];
</%declare:kernel>

// Column c holds stream (lead + c) mod streams. Those that wrap around are a step further on.
<%declare:kernel name="separate_streams" takes="const uint powers[], uint states[], uint streams, uint lead"
    scratch="origin">
    const uint pitch = pitch_of(streams), bits = 32 - clz(streams - 1);
    FOR_LANES(c, split(pitch / 16, chunk, chunks) * 16, (uint)split(pitch / 16, chunk + 1, chunks) * 16) {
        const vuint column = lead + c + LANE_IDS, wrapped = column >= streams ? (vuint)UINT_MAX : (vuint)0;
        const vuint stream = column - (wrapped & streams);
        Xorwow s = {{origin[0], origin[1], origin[2], origin[3], origin[4]}, origin[5] + (wrapped & 362437)};
        skip(&s, powers, 0, wrapped);
        for (uint bit = 0; bit < bits; bit++) skip(&s, powers, 67 + bit, -(stream >> bit & 1));
        store_xorwow(states + c, pitch, s);
    }
</%declare:kernel>
