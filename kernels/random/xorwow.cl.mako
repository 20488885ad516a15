## XORWOW (Marsaglia 2003) as cuRAND has it, one stream per lane.
${include("runtime/types")}

typedef struct {
    vuint v[5], d;
} Xorwow;

INLINE vuint xorwow(Xorwow *s)
{
    const vuint t = s->v[0] ^ s->v[0] >> 2;
% for k in range(4):
    s->v[${k}] = s->v[${k + 1}];
% endfor
    s->v[4] ^= s->v[4] << 4 ^ t ^ t << 1;
    s->d += 362437;
    return s->v[4] + s->d;
}

// States are six columns of `pitch` words, so that neighbouring streams are neighbours in memory.
INLINE Xorwow load_xorwow(global const uint *state, size_t pitch)
{
    Xorwow s;
% for k in range(5):
    s.v[${k}] = LOAD(global, uint, state + ${k} * pitch);
% endfor
    s.d = LOAD(global, uint, state + 5 * pitch);
    return s;
}

INLINE void store_xorwow(global uint *state, size_t pitch, Xorwow s)
{
% for k in range(5):
    STORE(global, uint, state + ${k} * pitch, s.v[${k}]);
% endfor
    STORE(global, uint, state + 5 * pitch, s.d);
}

// Columns have room for whole vectors of any width.
INLINE uint pitch_of(uint streams) { return (streams + 15) / 16 * 16; }
