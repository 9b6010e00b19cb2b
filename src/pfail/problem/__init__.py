"""The problem as the user states it: its checks, its evidence, and the protocol of its solver."""
