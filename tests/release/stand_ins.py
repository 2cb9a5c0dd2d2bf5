"""The plug-in that the released programs get, whichever of their own they name."""

import bml


class StandIn(bml.ArrayBackend):
    namespace = "numpy"

    def __init__(self, device=None):
        if device == "absent":
            raise bml.BackendUnavailableError("there is no such abacus", "buy one")
        super().__init__()
        self.device, self.on_gpu, self.is_broken = "an abacus", device == "card", device == "broken"

    def start_batch(self, start, threads):
        if self.is_broken and start.model.size == 12:
            raise bml.BackendError("a bead fell off")
        return super().start_batch(start, threads)
