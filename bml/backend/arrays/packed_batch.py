"""The base class of batches that are stored as bit planes on an array library's device."""

from abc import abstractmethod
from contextlib import AbstractContextManager

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.arrays.halos import Frame
from bml.backend.arrays.library import Array, Library
from bml.backend.contract import Batch, Start
from bml.model.model import count_planes
from bml.model.packing import cars_in, pack_rows, unpack_rows


class PackedBatch(Batch):
    """Lattices as bit planes on a device. A subclass steps and measures them."""

    def __init__(self, library: Library, start: Start) -> None:
        self._library, self._model, self._time = library, start.model, start.time
        self._frame = Frame.of(start.model)
        self._slots = np.arange(len(start.instances))
        """The index of each remaining lattice along the first axis of the device's arrays."""
        length = self._padded_length(len(self._slots))
        with self._working():
            self._keys = library.upload(np.resize(start.keys().astype(np.int64), (length, 2)))
            self._planes, self.cars = self._first_planes(start, length)

    def keep(self, indices: Ints) -> None:
        self._slots = self._slots[indices]
        if (length := self._padded_length(len(indices))) < self._length:
            kept, self._slots = np.resize(self._slots, length), np.arange(len(indices))
            with self._working():
                self._keys = self._library.take(self._keys, kept)
                self._planes = tuple(self._library.take(plane, kept) for plane in self._planes)

    def lattices(self) -> Cells:
        return self.some_lattices(np.arange(len(self._slots)))

    def some_lattices(self, indices: Ints) -> Cells:
        frame, slots = self._frame, self._slots[indices]
        words = np.empty((len(self._planes), len(indices), frame.rows, frame.words), np.uint32)
        with self._working():
            for k, plane in enumerate(self._planes):
                words[k] = frame.to_rows(self._library.fetch(plane, slots).view(np.uint32))
        return unpack_rows(np.moveaxis(words, 0, -1), frame.columns)

    @property
    def _length(self) -> int:
        """The number of lattices on the device, which includes dropped ones and padding."""
        return int(self._keys.shape[0])

    @abstractmethod
    def _padded_length(self, lattices: int) -> int:
        """Return how many lattices the device holds in a batch of so many."""

    @abstractmethod
    def _working(self) -> AbstractContextManager[object]:
        """Return the context in which the device is used."""

    def _first_planes(self, start: Start, length: int) -> tuple[tuple[Array, ...], Ints]:
        """Return the planes of `start` on the device, padded to `length`, and their cars."""
        packed = pack_rows(start.lattices(), count_planes(start.model))
        padding = [(0, length - len(packed)), (0, 0), (0, 0)]
        planes = (self._frame.from_rows(np.pad(x, padding)) for x in np.moveaxis(packed, -1, 0))
        return tuple(map(self._library.upload, planes)), cars_in(packed)
