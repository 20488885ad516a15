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
        length = re.sub(r"\b[a-z][\w.]*", lambda match: number(parent + match[0]), each.length)
        start = f"(global {each.type} *)({name} + numbers->{name}_offset)"
        return f"{start} + row * ({length})" if length else start

    def call(prefix, function, parent):
        from_host = [argument(each, parent) for each in function.takes]
        arguments = ["row, chunk, chunks", *from_host, *(each.name for each in function.scratch + function.local)]
        return f"{prefix}{function.name}(" + ",\n        ".join(arguments) + ")"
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
    capped = target.caps_registers and declarations.most_registers
    signature = f"""kernel{"" if capped else " __attribute__((reqd_work_group_size(GROUP_SIZE, 1, 1)))"}
void {entry.name}(const Numbers_{entry.name} given{takes})"""
    # PoCL compiles an entry point three times, so there it only wraps a call of the body.
    wrapped = target.pocl and layout == "cpu"
    selects_kernel = wrapped and len(entry.kernels) > 1
%>
% if wrapped:
NOINLINE void enter_${entry.name}(const Numbers_${entry.name} *numbers, ulong group${takes})
{
% else:
${signature}
{
    const Numbers_${entry.name} *numbers = &given;
    const ulong group = given.first_group + get_group_id(0);
% endif
% for each in entry.local:
    local ${each.type} ${each.name}[${each.length}];
% endfor
    const uint chunks = numbers->chunks;
% if selects_kernel:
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
        ${"else " if loop.index else ""}if (turn == ${loop.index}) ${call("run_", kernel, "")};
% endfor
        GLOBAL_BARRIER();  // at the top of the loop, PoCL would make it endless
    }
% else:
% for kernel in entry.kernels:
% if loop.index:
    GLOBAL_BARRIER();
% endif
    ${f"if (!numbers->only || numbers->only == {loop.index + 1}) " if selects_kernel else ""}${call("run_", kernel, "")};
% endfor
% endif
}
% if wrapped:

constant uint landmark_of_${entry.name} = 1;

// A launch with no chunks makes PoCL generate the kernel's machine code. If its `first_group` is an address, it also
// writes there an address in the library of that code, and that of each buffer, for clresample/_runtime/quirks/direct.py.
${signature}
{
    if (given.chunks) {
        enter_${entry.name}(&given, given.first_group + get_group_id(0)${"".join(f", {name}" for name in buffers)});
    } else if (given.first_group) {
        global ulong *found = (global ulong *)given.first_group;
        found[0] = (ulong)&landmark_of_${entry.name};
% for name in buffers:
        found[${loop.index + 1}] = (ulong)${name};
% endfor
    }
}
% endif
