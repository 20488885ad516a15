## How a template declares its kernels, their arguments and their scratch.
##
## Variables are listed as in C, with commas between them:
##
##   uint size               a number from the host
##   const real x[]          a global array from the host, which passes a View
##   uint ancestors[size]    the same with `size` elements for each row. The body gets a pointer to its row
##   Draws draws             a struct declared below. The host passes an object with its fields
##
## Every body also sees `row`, `chunk` and `chunks`: the work-group's row, and its share of that.

<%def name="_pointer(each, space)" filter="trim" buffered="True">
${space} ${"const " if each.const else ""}${each.type} *${each.name}
</%def>

<%def name="_parameters(function)" filter="trim" buffered="True">
<%
    listed = [f"{e.type} {e.name}" if e.length is None else _pointer(e, "global") for e in function.takes]
    listed += [_pointer(e, "global") for e in function.scratch] + [_pointer(e, "local") for e in function.local]
%>
${",\n    ".join(["ulong row, uint chunk, uint chunks", *listed])}
</%def>

## Declares scratch: global arrays that last for one run of the template's kernels. Lengths are per row.
## A length is a Python expression in `n`, `size` and `columns` (of the host's Grid), `chunks` and `tiles(k)`.
<%def name="scratch(variables)"><% declarations.add_scratch(variables) %></%def>

## Declares a kernel. A template's kernels run in the order of their declaration, unless the host names some.
## `scratch` names the fields that it uses, and `local` declares its arrays in local memory.
## It has a work-group `per` "chunk" or "row". It also gets all the variables of the Functions that it `calls`.
<%def name="kernel(name, takes='', scratch='', local='', per='chunk', calls=())">
<% function = declarations.kernels[name] = declarations.function(name, takes, scratch, local, per).calling(calls) %>
NOINLINE void run_${name}(${_parameters(function)})
{
${capture(caller.body).strip("\n")}
}
</%def>

## Lets kernels take a struct of the given type. The body builds and returns it.
<%def name="constructor(type, takes='', scratch='', local='')">
<% function = declarations.constructors[type] = declarations.function(type, takes, scratch, local) %>
INLINE ${type} make_${type}(${_parameters(function)})
{
${capture(caller.body).strip("\n")}
}
</%def>

## Defines a struct that only holds the listed variables, with its constructor, so that kernels can take it.
<%def name="struct(type, takes='', scratch='', local='')">
<% function = declarations.function(type, takes, scratch, local) %>
typedef struct {
% for each in function.takes + function.scratch:
    ${f"{each.type} {each.name}" if each.length is None else _pointer(each, "global")};
% endfor
% for each in function.local:
    ${_pointer(each, "local")};
% endfor
} ${type};
<%self:constructor type="${type}" takes="${takes}" scratch="${scratch}" local="${local}">
    const ${type} made = {${", ".join(each.name for each in function.takes + function.scratch + function.local)}};
    return made;
</%self:constructor>
</%def>

## A struct that can lie in global memory. `fields` lists them, or is a NumPy dtype that has them.
<%def name="record(type, fields)">
typedef struct {
% for each in declarations.add_record(type, fields):
    ${each.type} ${each.name};
% endfor
} ${type};
</%def>

## Asks NVIDIA's compiler for at most so many registers, so that enough work-groups are resident. Unless
## `in_float64`, that holds for float32 only.
<%def name="most_registers(count, in_float64=False)"><%
    declarations.most_registers = count if (in_float64 or real == "float") and layout == "gpu" else 0
%></%def>

## A user's code. It comes after everything else, and may use any name that does not begin with clr_.
<%def name="epilogue()"><% declarations.epilogue += capture(caller.body) %></%def>
