import signal
import sys
import time

import pytest

from bml._util.signals import sigterm_as_interrupt


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_that_lands_in_a_finaliser_still_interrupts(number):
    class Signalling:
        def __del__(self):
            signal.raise_signal(number)

    def work():
        Signalling()
        for _ in range(3000):
            time.sleep(0.01)

    hook, handler = sys.unraisablehook, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), sigterm_as_interrupt():
            work()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (sys.unraisablehook, signal.getsignal(signal.SIGTERM)) == (hook, signal.SIG_DFL)
