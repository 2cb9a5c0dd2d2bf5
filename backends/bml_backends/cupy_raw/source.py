"""What NVRTC is given, here and in the tests."""

from importlib.resources import files

SOURCE = files(__package__).joinpath("kernels.cu").read_text(encoding="ascii")
OPTIONS = ("--std=c++17",)
