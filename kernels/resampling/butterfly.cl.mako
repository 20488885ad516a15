## One stage of butterfly resampling (Heine, Whiteley, Cemgil and Guldas) on the gpu layout. The cpu
## layout has butterfly_cpu.cl.mako.
##
## A block is `radix` members by `stride` columns, and each column is a group. A member's weight is the same in
## all columns, so they share the block's running sums. A work-group makes those in local memory, and picks from them.
##
## The members of a later stage are the `totals` of the stage before. It reads that stage's ancestors
## from `earlier`, and writes its own to `between`, or to `ancestors` if it is the last of `depth` stages.
##
## Options: adaptive, summed (whether an adaptive first stage is given the sums of the weights), and those of
## butterfly_picks.cl.mako and butterfly_sums.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("resampling/butterfly_picks")}
${include("resampling/butterfly_sums")}
% if adaptive:
${include("resampling/butterfly_adaptive")}
% endif
${declare.scratch("soft_double totals[columns]")}
${declare.most_registers(64 if capacity == 1024 and group_size > 128 else 0)}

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

// Where a chunk's tasks begin. The first chunks get those left over, which spreads them over the compute units.
INLINE uint first_task(uint tasks, uint chunk, uint chunks) { return tasks / chunks * chunk + MIN(chunk, tasks % chunks); }

<%
    takes = ["Row weights" if first else "WorkGroup group, uint count, const soft_double level[count], const uint earlier[pitch], uint stage, uint stride"]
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
    const bool valid = usable(maximum);
% endif
    if (depths) depth = depths[row];
    if (stage >= depth) return;
% else:
    const bool leader = chunk == 0 && LOCAL_ID == 0;
% if summed:
    global const Sums *sums = (global const Sums *)records;
    const uint128 squares = sums->squares;
    const soft_double total = uint128_to_soft(sums->total, -52);
    const ulong maximum = sums->maximum;
    const bool valid = sums->status == 0;
% elif first:
    uint128 squares;
    const soft_double total = uint128_to_soft(join_powers(weights, powers, &squares), -52);
    const ulong maximum = row_maximum(weights);
    const bool valid = usable(maximum);
% else:
    if (!previous.state->runs) {
        if (leader) adaptive.state->runs = 0;
        return;
    }
    const soft_double total = previous.state->total;
    const ulong maximum = previous.state->maximum;
% endif
% endif
    if (LOCAL_ID == GROUP_SIZE - 1) *word = shared_word(draws);  // which is read after the barriers of the sums
% if adaptive and first:
    if (!needs_first_stage(adaptive, leader, maximum, valid, total, squares)) {
        const uint from = split(size, chunk, chunks), length = split(size, chunk + 1, chunks) - from;
        FOR_LOADED(i, length, bits, x, weights.values[from + i], (adaptive.new_weights[from + i] = x, ancestors[from + i] = from + i))
        return;
    }
% elif adaptive:
    if (!needs_next_stage(group, adaptive, leader, previous, level[count - 1], stride, stage)) {
        const uint from = split(size, chunk, chunks), length = split(size, chunk + 1, chunks) - from;
        if (earlier) FOR_LOADED(i, length, uint, x, earlier[from + i], ancestors[from + i] = x)
        write_block_means(adaptive, maximum, level, stride, from, from + length);
        return;
    }
% endif

    const Members members = {${"weights.values, valid ? count : 0, quantiser(maximum)" if first else "level, count"}};
    const bool last = stage + 1 == depth;
    MemberTile t = {radix, stride, 0, 0, UINT_MAX, 0, memory, earlier, last ? ancestors : between, 0};
    const uint blocks = (count + RADIX - 1) / RADIX;
    t.kept = last ? size : blocks * RADIX * stride;
    // With 128 columns, stores fill whole lines, and the picks of a tile read from few.
    t.column_bits = MIN(7u, 32 - clz(stride - 1));
    const uint across = ((stride - 1) >> t.column_bits) + 1, down = CAPACITY / RADIX;
    // If there are fewer tiles than chunks, each tile is split among several work-groups.
    const uint tiles = (blocks + down - 1) / down * across, parts = MAX(chunks / tiles, 1u), tasks = tiles * parts;
    const uint begin = first_task(tasks, chunk, chunks), end = first_task(tasks, chunk + 1, chunks);
% if adaptive:
    uint128 own_squares = 0, chunk_squares;
% endif
    for (uint task = begin; task < end; task++) {
        const uint tile = task / parts, part = task - tile * parts, block = tile / across * down;
        t.first_column = tile % across << t.column_bits;
        if (t.first != block * RADIX) {
            t.first = block * RADIX, t.blocks = MIN(down, blocks - block);
            sum_members(group, sum_memory, t, members);
        }
        // The work-item that reads a block's field here is the one that clears it for the next tile.
        if (t.first_column == 0 && part == 0) FOR_ITEMS(b, 0, t.blocks) {
            const soft_double found = totals[block + b] = block_total(sum_memory, t, b);
% if adaptive:
            if (block + b + 1 < blocks) own_squares = add128(own_squares, squared_total(found, soft_exponent(total)));
% endif
        }
        const Stage s = {draws, *word, rotate};
        pick_tile(s, t, part, parts);
    }
% if adaptive:

    if (last && blocks == 1) {
        if (leader) report(adaptive, to_soft(size, 0), depth);
        if (begin < end) write_row_mean(adaptive, maximum, block_total(sum_memory, t, 0), split(size, begin, tasks), split(size, end, tasks));
    } else {
        group_scan128(group, own_squares, &chunk_squares);
        if (LOCAL_ID == 0) adaptive.squares[chunk] = chunk_squares;
    }
% endif
</%declare:kernel>
