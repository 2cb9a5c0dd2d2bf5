class EmulatorError(Exception):
    """A kernel did something that is wrong on a card, or that the emulator cannot vouch for."""


class UnsupportedError(EmulatorError):
    pass


class LaunchError(EmulatorError):
    pass


class OutOfBoundsError(EmulatorError):
    pass


class UnwrittenError(EmulatorError):
    pass


class RaceError(EmulatorError):
    pass


class DivergenceError(EmulatorError):
    pass
