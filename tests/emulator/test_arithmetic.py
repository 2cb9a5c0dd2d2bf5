"""Single instructions against values worked out from the PTX manual's definitions."""

import numpy as np
import pytest

from tests.emulator.errors import EmulatorError, UnsupportedError
from tests.emulator.interpreter import Program
from tests.emulator.memory import Array
from tests.emulator.ptx import parse

MODULE = """
.visible .entry one(.param .u64 out)
{{
    .reg .pred %p<2>;
    .reg .b32 %r<3>;
    .reg .b64 %rd<3>;
    .reg .f64 %fd<1>;
    mov.u32 %r1, %tid.x;
    {code};
    ld.param.u64 %rd1, [out];
    mad.wide.u32 %rd1, %r1, 8, %rd1;
    {widen}
    st.global.u64 [%rd1], %rd0;
    ret;
}}
"""
TWO, MINUS_SEVEN = "0d4000000000000000", "0dC01C000000000000"


def run(code, threads=1):
    """Return %rd0 in each thread, or %r0 if the code leaves that alone. %r1 is the thread."""
    widen = "" if "%rd0" in code else "cvt.u64.u32 %rd0, %r0;"
    out = Array((threads,), np.uint64)
    Program(parse(MODULE.format(code=code, widen=widen))["one"]).launch(1, threads, 0, [out])
    return out.get().tolist()


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("add.s32 %r0, 0x7fffffff, 1", 0x80000000),
        ("mul.lo.s32 %r0, 0x10001, 0x10000", 0x10000),
        ("mul.hi.u32 %r0, -1, 4", 3),
        ("mul.hi.s32 %r0, -1, 4", 0xFFFFFFFF),
        ("mul.hi.u64 %rd0, -1, 4", 3),
        ("mul.wide.s32 %rd0, -1, 4", 2**64 - 4),
        ("mul.wide.u32 %rd0, -1, 4", 2**34 - 4),
        ("div.s32 %r0, -7, 2", 2**32 - 3),
        ("rem.s64 %rd0, -7, 2", 2**64 - 1),
        ("div.u32 %r0, -7, 2", 2**31 - 4),
        ("min.s32 %r0, -1, 1", 0xFFFFFFFF),
        ("min.u32 %r0, -1, 1", 1),
        ("shl.b32 %r0, 1, 32", 0),
        ("shr.u32 %r0, -1, 33", 0),
        ("shr.s32 %r0, -8, 300", 0xFFFFFFFF),
        ("shf.l.wrap.b32 %r0, 0x80000000, 2, 33", 5),
        ("shf.r.wrap.b32 %r0, 6, 7, 32", 6),
        ("shf.r.clamp.b32 %r0, 6, 7, 40", 7),
        ("shf.r.clamp.b32 %r0, 6, 7, 1", 0x80000003),
        ("bfe.u32 %r0, 0xabcd, 4, 8", 0xBC),
        ("bfi.b32 %r0, 0x123, 0xabcd, 4, 8", 0xA23D),
        ("bfi.b64 %rd0, 5, 6, 32, 32", 5 * 2**32 + 6),
        ("prmt.b32 %r0, 0x33221100, 0x77665544, 0x1472", 0x11447722),
        ("lop3.b32 %r0, 0xf0, 0xcc, 0xaa, 0xca", 0xCA),
        ("lop3.b32 %r0, 0xf0, 0xcc, 0xaa, 0x17", 0xFFFFFF17),
        ("abs.s64 %rd0, -5", 5),
        ("cvt.rn.f64.s64 %fd0, 0x20000000000003; cvt.rzi.s64.f64 %rd0, %fd0", 2**53 + 4),
        (f"div.rn.f64 %fd0, {MINUS_SEVEN}, {TWO}; cvt.rzi.s64.f64 %rd0, %fd0", 2**64 - 3),
        (f"mul.rn.f64 %fd0, {MINUS_SEVEN}, {TWO}; cvt.rzi.s64.f64 %rd0, %fd0", 2**64 - 14),
        (f"add.rn.f64 %fd0, {MINUS_SEVEN}, {TWO}; cvt.rzi.s64.f64 %rd0, %fd0", 2**64 - 5),
        ("popc.b64 %r0, -1", 64),
        ("cvt.s64.s32 %rd0, -2", 2**64 - 2),
        ("cvt.u64.u32 %rd0, -2", 2**32 - 2),
        ("setp.lt.u32 %p0, -1, 1; selp.b32 %r0, 3, 4, %p0", 4),
        ("setp.lt.s32 %p0, -1, 1; mov.u32 %r0, 3; @!%p0 mov.u32 %r0, 4", 3),
    ],
)
def test_known_answers(code, expected):
    assert run(code) == [expected]


def test_shuffles_stay_within_a_warp():
    assert run("shfl.sync.bfly.b32 %r0|%p0, %r1, 5, 31, -1", 64) == [n ^ 5 for n in range(64)]
    assert run("shfl.sync.idx.b32 %r0|%p0, %r1, 35, 31, -1", 64) == [3] * 32 + [35] * 32


def test_threads_leave_a_loop_at_different_times():
    loop = "mov.u32 %r0, 1; $L: shl.b32 %r0, %r0, 1; setp.le.u32 %p0, %r0, %r1; @%p0 bra $L"
    assert run(loop, 9) == [2, 2, 4, 4, 8, 8, 8, 8, 16]


@pytest.mark.parametrize(
    "code",
    [
        "frobnicate.b32 %r0, 1",
        "add.f64 %rd0, 1, 1",
        "add.sat.s32 %r0, 1, 1",
        "add.s32 %r0, 1",
        "mov.u32 %r0, %clock",
        "ld.local.u32 %r0, [%rd1]",
        "bar.sync 1",
        "trap",
    ],
)
def test_what_is_unknown_is_refused_even_if_never_reached(code):
    with pytest.raises(UnsupportedError):
        run(f"bra $L; {code}; $L: mov.u32 %r0, 0")


def test_division_by_zero_is_refused():
    with pytest.raises(EmulatorError, match="division by zero"):
        run("div.u32 %r0, 1, %r1")
