"""AMD's own OpenCL compiler, through the C interface of its code object manager.

It turns standard input into assembly. It needs its own process: its LLVM clashes with PoCL's.
"""

import ctypes
import sys
from ctypes import byref, c_char_p, c_size_t, c_uint64

LIBRARY = ctypes.CDLL("libamd_comgr.so.2")

# The numbers of amd_comgr.h.
OPENCL_1_2 = 1
SOURCE, LOG = 1, 5
ADD_HEADERS, COMPILE, ADD_LIBRARIES, LINK, TO_ASSEMBLY = 1, 2, 3, 4, 7
STEPS = {
    ADD_HEADERS: [],
    COMPILE: [b"-O3", b"-w", b"-cl-std=CL1.2", b"-cl-fp32-correctly-rounded-divide-sqrt"],
    ADD_LIBRARIES: [b"correctly_rounded_sqrt"],
    LINK: [],
    TO_ASSEMBLY: [b"-O3", b"-mllvm", b"-amdgpu-internalize-symbols"],
}


def _succeeds(name, *arguments):
    return getattr(LIBRARY, f"amd_comgr_{name}")(*arguments) == 0


def _call(name, *arguments):
    assert _succeeds(name, *arguments), name


def _handle(name, *arguments):
    handle = c_uint64()
    _call(name, *arguments, byref(handle))
    return handle


def _text(files, kind):
    data, size = _handle("action_data_get_data", files, kind, c_size_t(0)), c_size_t()
    _call("get_data", data, byref(size), None)
    text = ctypes.create_string_buffer(size.value)
    _call("get_data", data, byref(size), text)
    _call("release_data", data)
    return text.raw.decode()


def assemble(source, chip="gfx90a"):
    """The assembly of a program, whose comments give the resources of each kernel."""
    data, files = _handle("create_data", SOURCE), _handle("create_data_set")
    _call("set_data", data, c_size_t(len(source.encode())), source.encode())
    _call("set_data_name", data, b"kernels.cl")
    _call("data_set_add", files, data)
    info = _handle("create_action_info")
    _call("action_info_set_isa_name", info, f"amdgcn-amd-amdhsa--{chip}".encode())
    _call("action_info_set_language", info, OPENCL_1_2)
    _call("action_info_set_logging", info, True)
    for step, options in STEPS.items():
        listed = (c_char_p * len(options))(*options)
        _call("action_info_set_option_list", info, listed, c_size_t(len(options)))
        given, files = files, _handle("create_data_set")
        assert _succeeds("do_action", step, info, given, files), _text(files, LOG)
        _call("destroy_data_set", given)
    return _text(files, SOURCE)


if __name__ == "__main__":
    print(assemble(sys.stdin.read()))
