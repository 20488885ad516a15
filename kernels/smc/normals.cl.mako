## Many models need one normal in a substep, so the first comes from a block that several particles
## share: those whose numbers differ in the bits above the lowest four. It is block 0 of their group.
##
## In the counter of a model's Philox, the low word has the time and then the block. The high word has
## the place in the snippets that draws, the substep, and the particle's number.
${include("random/philox")}
${include("random/variates")}

#define SHARERS ${4 if real == "float" else 2}
#define SUBSTEP_SHIFT 40
#define SITE_SHIFT 52

// The random bits for the normals of sharers 2 * pair and 2 * pair + 1.
INLINE void shared_bits(Block b, uint pair, vbits *for_radius, vbits *for_angle)
{
% if real == "float":
    const vulong words = pair ? b.second : b.first;
    *for_radius = TO(uint, words), *for_angle = TO(uint, words >> 32);
% else:
    *for_radius = b.first, *for_angle = b.second;
% endif
}
