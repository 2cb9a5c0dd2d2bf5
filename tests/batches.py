"""Short ways to start a batch and to sample it."""

import numpy as np

import bml


def batch_of(backend, lattices, time=0):
    """A batch of the paper's model."""
    start = bml.Start(bml.Model(lattices.shape[1:]), time, lattices, np.arange(len(lattices)))
    return backend.start_batch(start, 1)[0]


def record(batch, every, samples):
    return batch.record_at(every * np.arange(1, samples + 1))


def cars_of(lattices):
    return np.array([(lattices & car != 0).sum(axis=(1, 2)) for car in (1, 2)])
