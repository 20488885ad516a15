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

INLINE vulong strata_points_below(Strata s, vlong position)
{
    const vulong stratum = as_vulong(position) >> s.point;
    const Block b = blocks_at(s.draws, 1 + (stratum >> 2));
    const vulong pair = (stratum & 2) != 0 ? b.second : b.first;
    const vulong fraction = pair >> ((stratum & 1) << 5) << 32 | s.shared;
    const vulong own = (stratum << s.point) + (fraction >> (64 - s.point));
    return stratum + ((own - as_vulong(position)) >> 63);
}
