## Every workaround for a compiler, each with its reason. clresample/_runtime/quirks/ has the host's.
<%namespace import="lane_types" file="defs.mako"/>
<%
    width = str(lanes) if lanes > 1 else ""
    types = lane_types()
%>
% if target.fp64:
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
% endif
// Compilers differ in which multiplications and additions they would fuse, so none may.
#pragma OPENCL FP_CONTRACT OFF

// PoCL defines `inline` away, so these are static.
#define INLINE static${" inline __attribute__((always_inline))" if target.optimised else ""}
// For kernels and other long functions. PoCL compiles an entry point three times, with all that is inlined in it.
// But it crashes on a printf that is not.
#define NOINLINE ${"static __attribute__((noinline))" if target.pocl and target.optimised and not context.get("prints") else "INLINE"}
// For a rare path that takes and returns only numbers. NVIDIA's compiler would copy it into each of a model's draws.
#define RARE ${"static __attribute__((noinline))" if target.caps_registers else "NOINLINE"}

% if target.pocl and layout == "cpu":
// If PoCL's optimiser moves the address of a local array into a function that is not inlined, all
// threads share that array. A work-group of one loses nothing by a private array.
#define local private
% endif

// For a loop that is short or rare, and not worth the time that the optimiser would spend on it.
#define ROLLED _Pragma("${"clang loop unroll(disable) vectorize(disable)" if target.pocl else "nounroll"}")

// For a loop whose arrays have to stay in registers.
#define UNROLLED ${'_Pragma("unroll")' if target.optimised else ""}

// A CPU's own prefetching stops at each page, and while a tile is worked on. PoCL's `prefetch` does nothing.
// The address may be past the array's end, which is harmless.
#define FETCH(address) ${"__builtin_prefetch((const void *)(size_t)(address))" if target.pocl and layout == "cpu" else ""}
#define FETCH_AHEAD(p) FETCH((size_t)(p) + 2048)

// PoCL calls its library for the built-in min and max. These also take vectors.
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CLAMP(x, low, high) MIN(MAX(x, low), high)

// TO converts the lanes of a vector. LOAD and STORE need only the alignment of one lane.
% if lanes == 1:
#define TO(type, x) ((type)(x))
#define LOAD(space, type, p) (*(p))
#define STORE(space, type, p, x) (*(p) = (x))
% elif target.pocl:
// PoCL's library can be built for wider registers than the kernel is, and then a wide vector
// crashes the built-in that it is passed to. So these go straight to the compiler.
#define TO(type, x) __builtin_convertvector(x, v##type)
% for t, scalar in types.items():
typedef ${scalar}${width} __attribute__((aligned(sizeof(${scalar})))) unaligned_${t};
% endfor
#define LOAD(space, type, p) (*(space const unaligned_##type *)(p))
#define STORE(space, type, p, x) (*(space unaligned_##type *)(p) = (x))
% else:
#define convert_bits${width} convert_${"uint" if real == "float" else "ulong"}${width}
#define convert_real${width} convert_${real}${width}
#define TO(type, x) convert_##type##${width}(x)
#define LOAD(space, type, p) vload${width}(0, p)
#define STORE(space, type, p, x) vstore${width}(x, 0, p)
% endif

% if target.llvmpipe:
// Its own fma is a long routine with branches, and a sampler that uses it takes minutes to compile.
<%include file="emulated_fma.mako"/>
% endif
// a * b + c, rounded once on every device. One without the instruction emulates it, slowly.
% for t in ["float"] + ["double"] * target.fp64:
INLINE ${t}${width} fma_${t}(${t}${width} a, ${t}${width} b, ${t}${width} c)
{
% if target.pocl:
    // PoCL would call its library for fma(), and a wide vector can crash that.
#if defined(__FMA__) || defined(__aarch64__)
% if lanes == 1:
    return __builtin_fma${"f" if t == "float" else ""}(a, b, c);
% else:
    {
#pragma OPENCL FP_CONTRACT ON
        return a * b + c;
    }
% endif
#else
    return (${t}${width})(${", ".join(f"fma(a{k}, b{k}, c{k})" for k in ([".s%x" % k for k in range(lanes)] if lanes > 1 else [""]))});
#endif
% else:
    return ${"emulated_fma" if target.llvmpipe and t == "float" else "fma"}(a, b, c);
% endif
}
% endfor
#define fma_real fma_${real}
