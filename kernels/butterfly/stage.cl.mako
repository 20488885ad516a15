## One stage of butterfly resampling (Heine, Whiteley, Cemgil and Guldas) on the gpu layout. The cpu
## layout has cpu_stage.cl.mako.
##
## A block is `radix` members by `stride` columns, and each column is a group. A member's weight is the same in
## all columns, so they share the block's running sums. A work-group makes those in local memory, and picks from them.
##
## A later stage takes the `totals` of the stage before as its `level` of members. It reads that stage's ancestors
## from `earlier`, and writes its own to `between`, or to `ancestors` if it is the last of `depth` stages.
##
## Options: adaptive, summed (whether an adaptive first stage is given the sums of the weights), and those of
## picks.cl.mako, sums.cl.mako and, if adaptive, adaptive.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("butterfly/picks")}
${include("butterfly/sums")}
% if adaptive:
${include("butterfly/adaptive")}
% endif
${declare.scratch("soft_double totals[columns]")}
## Four work-groups of 256 fit a compute unit at 64 registers, and three at 80. Each variant gets a cap that it does not spill at.
<%
    wide = radix and capacity == 1024 and group_size > 128
    light = not adaptive or (within == "multinomial" and not (first and equalises))
%>
${declare.most_registers((64 if light else 80) if wide else 128)}

% if summed:
${include("primitives/rows")}
${include("primitives/sums_record")}
% elif first:
${scan.find_maximum("weights")}
% if adaptive:
${include("primitives/weight_sums")}

<%declare:kernel name="sum_powers" takes="Row weights" scratch="powers">
    sum_chunk_powers(weights, powers);
</%declare:kernel>
% endif
% endif

// Where share k of n things begins. The first shares get those left over, which spreads them over the compute units.
INLINE uint share_begin(uint n, uint k, uint shares) { return n / shares * k + MIN(k, n % shares); }

<%
    later = "WorkGroup group, uint count, const soft_double level[count], const uint earlier[pitch], uint stage, uint stride"
    takes = ["Row weights" if first else later]
    takes += ["Adaptive adaptive" if adaptive else "const uint depths[]"]
    takes += ["Previous previous"] * (adaptive and not first) + ["ulong record_size, const uchar records[record_size]"] * summed
%>
## `depths` is null, or has each row's number of stages.
<%declare:kernel name="resample" scratch="totals${', powers' * (first and adaptive and not summed)}" local="uint word[1]"
    takes="${', '.join(takes)}, Draws draws, ulong pitch, uint between[pitch], uint depth, uint radix, uint rotate, uint size,
           uint ancestors[size], MemberMemory memory, SumMemory sum_memory">
% if first:
    const WorkGroup group = weights.group;
    const uint stage = 0, stride = 1, count = size;
    global const uint *earlier = 0;
% endif
% if not adaptive:
% if first:
    const bits maximum = settle_maximum(weights);
% endif
    if (depths) depth = depths[row];
    if (stage >= depth) return;
% else:
    const bool leader = chunk == 0 && LOCAL_ID == 0;
% if summed:
    global const Sums *sums = (global const Sums *)records;
    const uint128 sum = sums->total, squares = sums->squares;
    const ulong maximum = sums->maximum;
    const bool valid = sums->status == 0;
% elif first:
    uint128 squares;
    const uint128 sum = join_powers(weights, powers, &squares);
    const ulong maximum = row_maximum(weights);
    const bool valid = usable(maximum);
% else:
    if (!previous.state->runs) {
        if (leader) adaptive.state->runs = 0;
        return;
    }
% endif
% endif
    if (LOCAL_ID == GROUP_SIZE - 1) *word = shared_word(draws);  // which is read after the barriers of the sums
% if adaptive and first:
    if (!needs_first_stage(adaptive, leader, maximum, valid, sum, squares)) {
        const uint from = share_begin(size, chunk, chunks), to = share_begin(size, chunk + 1, chunks);
        copy_bits(weights.values, adaptive.new_weights, from, to);
        FOR_ITEMS(i, from, to) ancestors[i] = i;
        return;
    }
% elif adaptive:
    if (!needs_next_stage(group, adaptive, leader, previous, level[count - 1], stride, stage)) {
        const uint from = share_begin(size, chunk, chunks), to = share_begin(size, chunk + 1, chunks);
        if (earlier) copy_uint(earlier, ancestors, from, to);
        write_block_means(adaptive, level, stride, from, to);
        return;
    }
% endif

% if first:
    const Members members = {weights.values, ${"count" if adaptive else "usable(maximum) ? count : 0"}, quantiser(maximum)};
% else:
    const Members members = {level, count};
% endif
    const bool last = stage + 1 == depth;
    MemberTile t = {radix, stride, 0, 0, UINT_MAX, 0, memory, earlier, last ? ancestors : between, 0};
    const uint blocks = (count + RADIX - 1) / RADIX;
    t.kept = last ? size : blocks * RADIX * stride;
    // With 128 columns, stores fill whole lines, and the picks of a tile read from few.
    t.column_bits = MIN(7u, 32 - clz(stride - 1));
    const uint across = ((stride - 1) >> t.column_bits) + 1, down = CAPACITY / RADIX;
    // If a later stage has fewer tiles than chunks, each tile is split among several work-groups.
    const uint tiles = (blocks + down - 1) / down * across, parts = ${"1" if first else "MAX(chunks / tiles, 1u)"};
    const uint tasks = tiles * parts, begin = share_begin(tasks, chunk, chunks), end = share_begin(tasks, chunk + 1, chunks);
% if adaptive:
    if (LOCAL_ID == 0) {
        local Ending *ending = adaptive.ending;
% if equalises:
        ending->out = adaptive.new_weights;
        ending->begin = share_begin(size, begin, tasks), ending->end = share_begin(size, end, tasks);
        if (leader) report(adaptive, to_soft(size, 0), depth);
% else:
        const uint sharing = across * parts;  // so many tasks have the same blocks, and the first writes their totals
        ending->out = adaptive.squares + chunk;
        ending->begin = (begin + sharing - 1) / sharing * down;
        ending->end = MIN((end + sharing - 1) / sharing * down, blocks - 1);
% endif
    }
% endif
    for (uint task = begin; task < end; task++) {
        const uint tile = task / parts, part = task - tile * parts, block = tile / across * down;
        t.first_column = tile % across << t.column_bits;
        if (${"true" if first else "t.first != block * RADIX"}) {
            t.first = block * RADIX, t.blocks = MIN(down, blocks - block);
            sum_members(group, sum_memory, t, members);
        }
        // The work-item that reads a block's field here is the one that clears it for the next tile.
        if (t.first_column == 0 && part == 0) FOR_ITEMS(b, 0, t.blocks) totals[block + b] = block_total(sum_memory, t, b);
        const Stage s = {draws, *word, rotate};
        pick_tile(s, t, part, parts);
    }
% if adaptive:
    GLOBAL_BARRIER();
    ${"write_row_mean(adaptive, sum_memory, t)" if equalises else "sum_squares(group, adaptive, totals)"};
% endif
</%declare:kernel>
