## The exact rule of stratified resampling.
##
## A point's fraction is its own 32-bit word followed by 32 bits that the row shares, so each
## point alone is uniform to the last bit of its position. The particles up to i have an offspring
## for each stratum below their position, and one more if the point of that stratum is below it.
${include("random/draws")}

typedef struct {
    uint point;  // a stratum is 2^point wide
    ulong shared;
    Draws draws;
} Strata;

// The word of stratum k is word k % 4 of block 1 + k / 4.
INLINE vulong points_below_word(Strata s, vlong position, vulong word)
{
    const vulong stratum = as_vulong(position) >> s.point;
    const vulong own = (stratum << s.point) + ((word << 32 | s.shared) >> (64 - s.point));
    return stratum + ((own - as_vulong(position)) >> 63);
}

INLINE vulong strata_points_below(Strata s, vlong position)
{
    const vulong stratum = as_vulong(position) >> s.point;
    const Block b = blocks_at(s.draws, 1 + (stratum >> 2));
    const vulong pair = (stratum & 2) != 0 ? b.second : b.first;
    return points_below_word(s, position, pair >> ((stratum & 1) << 5));
}
