"""ecgjax against PyTorch. `make bench` runs it, and docs/speed.md explains it."""
