"""A mock NVIDIA driver, under which the real CuPy and numba-cuda run without a card.

`shim.c` becomes `libcuda.so.1` and forwards each call to `calls.Driver`. That keeps the memory and
contexts of each card, and hands launches to the PTX interpreter in tests/emulator. It finishes each
call before it returns, and runs the PTX and not the machine code, so it shows nothing about either.
"""
