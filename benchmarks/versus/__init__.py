"""The comparison with PyTorch, which `make bench` runs.

Each model has a twin in plain PyTorch, and the run stops unless it has our parameter count
and gives our outputs. Our side is the real training step or evaluation pass. A step is
the transfer of a batch of random numbers, forward, backward and an SGD update, with batch
statistics and dropout.

PyTorch is given channels last, an allocator that keeps freed memory, and `torch.compile` in turn,
and keeps each that helps in a short trial. Its bfloat16 is that winner under `autocast`. Under a
user's own `jit`, PyTorch is offered huge pages too, and our side is timed with and without them.

Every contender has its own process. They take turns, each of which begins with an untimed step. The
first call is timed apart, and memory is the process's peak. A model's FLOPs are those of direct
convolutions, so `spectral` can pass the machine's peak. On a GPU both sides use it, without TF32.
On a TPU only ours runs.

These were no faster, and are left out: convolving frame by frame in a scan, unrolling the recurrent
scans, a scan for each direction or each lead, an LSTM with the batch last or with its gates written
in place, splitting a scan's batch within a device, a CPU device for each core in models with batch
norm, huge pages in the commands, and XLA's other scheduler. Training with the channels last is
slower. Recomputing ECGNet's blocks saves 300 MB, but takes a tenth longer.
"""
