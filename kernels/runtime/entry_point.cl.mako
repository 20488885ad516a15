## The OpenCL kernel that unpacks the host's arguments and calls declared kernels (declare.mako).
##
## All numbers come in one struct, which clresample/_runtime/plans.py fills in this order.
##
## Options: entry (an EntryPoint).
<%!
    import re
%>
<%
    def number(path):
        return "numbers->" + path.replace(".", "_")

    def argument(each, parent):
        if each.type in declarations.constructors:
            return call("make_", declarations.constructors[each.type], f"{parent}{each.name}.")
        if each.length is None:
            return number(parent + each.name)
        name = each.within(parent).c_name
        length = re.sub(r"\b[a-z][\w.]*", lambda found: number(parent + found[0]), each.length)
        start = f"(global {each.type} *)({name} + numbers->{name}_offset)"
        return f"{start} + row * ({length})" if length else start

    def call(prefix, function, parent):
        given = [argument(each, parent) for each in function.takes]
        own = ["row, chunk, chunks", *given, *(each.name for each in function.scratch + function.local)]
        return f"{prefix}{function.name}(" + ",\n        ".join(own) + ")"
%>
typedef struct {
    ulong first_group;
    uint chunks, only;  // `only` is 0, or counts to the one kernel of several that this launch runs
% for each in entry.scratch:
    ulong ${each.name}_offset, ${each.name}_length;
% endfor
% for each in entry.arrays:
    ulong ${each.c_name}_offset;
% endfor
% for each in entry.numbers:
    ${each.type} ${each.c_name};
% endfor
% if sum(declarations.dtypes[each.type].itemsize for each in entry.numbers) % 8:
    uint padding;  // rusticl leaves implicit padding out of the size
% endif
} Numbers_${entry.name};

<%
    buffers = ["scratch"] * bool(entry.scratch) + [each.c_name for each in entry.arrays]
    takes = "".join(f", global uchar *{name}" for name in buffers)
    heading = f"""kernel __attribute__((reqd_work_group_size(GROUP_SIZE, 1, 1)))
void {entry.name}(const Numbers_{entry.name} given{takes})"""
    # PoCL compiles an entry point three times, so there it is only a call.
    apart = target.pocl and layout == "cpu"
    chooses = apart and len(entry.kernels) > 1
%>
% if apart:
NOINLINE void enter_${entry.name}(const Numbers_${entry.name} *numbers, ulong group${takes})
{
% else:
${heading}
{
    const Numbers_${entry.name} *numbers = &given;
    const ulong group = given.first_group + get_group_id(0);
% endif
% for each in entry.local:
    local ${each.type} ${each.name}[${each.length}];
% endfor
    const uint chunks = numbers->chunks;
% if chooses:
    const bool per_row = ${" || ".join(["chunks == 1", *(f"numbers->only == {k}" for k, x in enumerate(entry.kernels, 1) if x.per_row)])};
    const ulong row = per_row ? group : group / chunks;
    const uint chunk = per_row ? 0 : group - row * chunks;
% elif entry.kernels[0].per_row or len(entry.kernels) > 1:
    const ulong row = group;
    const uint chunk = 0;
% else:
    const ulong row = group < chunks ? 0 : group / chunks;
    const uint chunk = group - row * chunks;
% endif
% for each in entry.scratch:
    global ${each.type} *${each.name} = (global ${each.type} *)(scratch + numbers->${each.name}_offset) + row * numbers->${each.name}_length;
% endfor
% if target.pocl and layout == "gpu" and len(entry.kernels) > 1:
    // PoCL copies all that follows a conditional barrier, up to the end of the loop around it. Without
    // this loop the copies multiply from kernel to kernel, and take minutes to compile.
    for (uint turn = 0; turn < ${len(entry.kernels)}; turn++) {
% for kernel in entry.kernels:
        ${"else " * bool(loop.index)}if (turn == ${loop.index}) ${call("run_", kernel, "")};
% endfor
        GLOBAL_BARRIER();  // at the top of the loop, PoCL would make it endless
    }
% else:
% for kernel in entry.kernels:
% if loop.index:
    GLOBAL_BARRIER();
% endif
    ${f"if (!numbers->only || numbers->only == {loop.index + 1}) " * chooses}${call("run_", kernel, "")};
% endfor
% endif
}
% if apart:

${heading}
{
    // A launch with no chunks only makes PoCL generate the kernel's machine code.
    if (given.chunks) enter_${entry.name}(&given, given.first_group + get_group_id(0)${"".join(f", {name}" for name in buffers)});
}
% endif
